"""Recognises what servers and containers write between their requests."""

import re

_CHATTER = re.compile(
    r"""
    \d{4}/\d\d/\d\d\ [\d:.]++\s                         # nginx's error log, and Go's logger
    | \[[A-Z][a-z]{2}\ [A-Z][a-z]{2}\ [ \d]\d\ \d\d: | AH\d{5}:     # Apache's error log
    | \[\d{4}-\d\d-\d\d\ [^\]]*+\]\ ?\[\d++\]           # Envoy and Gunicorn
    | [IWEF]\d{4}\ \d\d:\d\d:                           # Kubernetes' controllers
    | (?:\S++\s++)?\[?(?i:trace|debug|info|notice|warn|warning|error|alert|fatal)\b[\]:\s]
    | --\ (?:Logs\ begin|Journal\ begins|Boot|Reboot|No\ entries) | -{20} | ==>\ .*<==$
    | /docker-entrypoint | [\w-]++\.(?:env)?sh: | nginx:\  | keepworth:\  | Attaching\ to
    | \S++\ exited\ with\ code | Defaulted\ container | [+-]\ \S++\ (?:\S++\ )?\u203a
    | NGINX\ Ingress\ controller | \s++(?:Release|Build|Repository|nginx\ version):
    | time="[^"]*+"\ level= | \{(?=.*\}$)(?!.*"(?:status|url|uri|request)").*"(?:level|severity)"
    """,
    re.VERBOSE,
)


def is_chatter(line: str) -> bool:
    return bool(_CHATTER.match(line[:2000]))
