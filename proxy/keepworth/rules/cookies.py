"""Takes out of a request the cookies and parameters that only count visitors."""

from collections.abc import Callable
from fnmatch import fnmatchcase

from keepworth.rules.headers import Headers

# Scripts in the browser set and read these, and no origin needs them. * is a wildcard.
TRACKING_COOKIES = """
    _ga _ga_* _gid _gat _gat_* _gac_* _gcl_* _dc_gtm_* __utm* __gads __gpi __eoi
    _fbp _fbc _uetsid _uetvid _uetmsclkid _clck _clsk _ttp _tt_enable_cookie _pin_unauth _scid
    _rdt_uuid _twclid li_fat_id _hj* _pk_id* _pk_ses* _pk_ref* _ym_* __hstc __hssc __hssrc
    __qca _mkto_trk mp_*_mixpanel s_cc s_sq s_fid s_vi AMCV_* AMCVS_*
""".split()  # noqa: SIM905

TRACKING_PARAMETERS = """
    utm_* gclid gclsrc gbraid wbraid gad_source gad_campaignid dclid srsltid _ga _gl
    fbclid igshid igsh msclkid twclid ttclid li_fat_id epik rdt_cid yclid ysclid
    mc_cid mc_eid mkt_tok _hsenc _hsmi hsa_* _kx mtm_* pk_campaign pk_kwd pk_source pk_medium
    pk_content s_kwcid ef_id
""".split()  # noqa: SIM905


def with_cookies(headers: Headers, keeps: Callable[[bytes], object]) -> Headers:
    """Only the cookies whose names it `keeps`, and no Cookie header if none is left."""
    pairs = [each.strip(b" \t") for each in headers.get(b"cookie").split(b";")]
    kept = [each for each in pairs if each and keeps(each.partition(b"=")[0].rstrip(b" \t"))]
    if len(kept) == len(pairs):
        return headers
    return headers.without((b"cookie",), [(b"Cookie", b"; ".join(kept))] if kept else [])


def cookie_names(value: bytes) -> set[bytes]:
    return {each.partition(b"=")[0].strip(b" \t") for each in value.split(b";")} - {b""}


def is_tracking_cookie(name: bytes) -> bool:
    return any(fnmatchcase(name.decode("latin-1"), each) for each in TRACKING_COOKIES)


def is_tracking_parameter(name: bytes) -> bool:
    return any(fnmatchcase(name.decode("latin-1"), each) for each in TRACKING_PARAMETERS)
