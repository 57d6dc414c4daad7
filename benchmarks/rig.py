"""Starts the origin and each proxy on loopback, pinned to a core, and reads what they use."""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import trustme

PROXY_CORE, OTHER_CORE = sorted(os.sched_getaffinity(0))[:2]
PEERS = ("nginx", "Varnish", "Squid")
KIB, MIB = 2**10, 2**20

_NGINX = """
daemon off; worker_processes 1; pid {folder}/pid; error_log stderr; worker_rlimit_nofile 20000;
events {{ worker_connections 20000; }}
http {{
    access_log off; sendfile on; keepalive_requests 1000000; open_file_cache max=10000;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    {body}
}}
"""
# /KIND/SIZE/ANYTHING is a file of that size.
_ORIGIN = """server {{
    listen 127.0.0.1:{port} backlog=4096; root {folder};
    location ~ ^/keep/(\\d+)/ {{ try_files /$1 =404; expires 1h; }}
    location ~ ^/pass/(\\d+)/ {{ try_files /$1 =404; add_header Cache-Control no-store; }}
    location ~ ^/vary/(\\d+)/ {{ try_files /$1 =404; expires 1h; add_header Vary Accept-Encoding; }}
    default_type application/octet-stream;
    location /text/ {{ try_files /text =404; expires 1h; default_type text/html; }}
    location /brief/ {{ try_files /text =404; expires 5s; default_type text/html; }}
    location /gzip/ {{
        try_files /text =404; expires 1h; default_type text/html;
        gzip on; gzip_proxied any; gzip_vary on;
    }}
}}"""
_NGINX_CACHE = """
    proxy_cache_path {folder}/cache keys_zone=z:16m max_size={memory} use_temp_path=off
        inactive=1h manager_files=10000 manager_sleep=10ms;
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 1000000; }}
    server {{
        listen 127.0.0.1:{port} {tls};
        location / {{
            proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache z; proxy_cache_lock {lock};
        }}
    }}"""
_VCL = """vcl 4.1;
backend origin {{ .host = "127.0.0.1"; .port = "{origin}"; }}
"""
_SQUID = """
http_port 127.0.0.1:{port} accel
cache_peer 127.0.0.1 parent {origin} 0 no-query no-digest no-netdb-exchange originserver
http_access allow all
never_direct allow all
cache_mem {memory} bytes
maximum_object_size_in_memory 8 MB
access_log none
cache_log {folder}/log
pid_filename none
pinger_enable off
visible_hostname localhost
dns_nameservers 127.0.0.1
shutdown_lifetime 0 seconds
"""
_SQUID_FILES = """
cache_mem 0 bytes
cache_replacement_policy {policy}
cache_dir ufs {folder}/cache {size} 4 4
cache_swap_low 98
cache_swap_high 99
"""
_SQUID_POLICIES = {"LRU": "lru", "GDSF": "heap GDSF"}


def program(name: str) -> str:
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return path or sys.exit(
        f"{name} is missing: apt-get install nginx-light varnish hitch squid wrk valgrind"
    )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    def __init__(self, pid: int, port: int) -> None:
        self.pid, self.port, self.url = pid, port, f"http://127.0.0.1:{port}"
        self.name = "the origin"
        self.silent_rounds = 0
        # Whether its clients send what a load balancer would add.
        self.is_balanced = False

    def cpu_seconds(self) -> float:
        """Of the process and all its descendants, in user and system mode."""
        pids, ticks = [self.pid], 0
        for pid in pids:
            ticks += sum(
                map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13])
            )
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                pids += children.read_text().split()
        return ticks / os.sysconf("SC_CLK_TCK")

    def stats(self) -> dict:
        return json.load(urllib.request.urlopen(f"{self.admin}/stats"))

    def resident(self, field: str = "VmRSS") -> int:
        return (
            int(Path(f"/proc/{self.pid}/status").read_text().split(f"{field}:")[1].split()[0]) * KIB
        )


@contextmanager
def scratch():
    # In memory, so that nginx's cache is too. Its workers and Varnish's drop their privileges.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        Path(folder).chmod(0o777)
        yield Path(folder)


@contextmanager
def started(command: list, port: int, cores: set[int], **environment: str):
    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | environment,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    try:
        deadline = time.monotonic() + 120
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"did not start: {' '.join(map(str, command))}")
            time.sleep(0.1)
        yield Server(process.pid, port)
    finally:
        process.terminate()
        process.wait()


def _nginx(folder: Path, body: str) -> list:
    (folder / "nginx.conf").write_text(_NGINX.format(folder=folder, body=body))
    return [program("nginx"), "-c", folder / "nginx.conf"]


def _squid(values: dict, policy: str) -> list:
    """Given a policy, it stores in files: its memory cache alone has a far lower hit ratio under
    concurrent fetches."""
    path, text = values["folder"] / "squid.conf", _SQUID.format(**values)
    if policy:
        text += _SQUID_FILES.format(
            policy=_SQUID_POLICIES[policy], folder=values["folder"], size=values["memory"] // MIB
        )
    path.write_text(text)
    command = [program("squid"), "-N", "-n", f"bench{values['port']}", "-f", path]
    subprocess.run([*command, "-z"], check=True, capture_output=True)
    return command


@contextmanager
def origin(*sizes: int):
    port = free_port()
    with scratch() as folder:
        for size in sizes:
            with (folder / str(size)).open("wb") as file:
                file.truncate(size)
        (folder / "text").write_bytes(Path(json.decoder.__file__).read_bytes()[: 10 * KIB])
        with started(
            _nginx(folder, _ORIGIN.format(port=port, folder=folder)), port, {OTHER_CORE}
        ) as server:
            yield server


@contextmanager
def proxy(
    name: str,
    origin_port: int,
    memory: int,
    *,
    lock: str = "off",
    vcl: str = "",
    tls: bool = False,
    cores=None,
    wrapper=(),
    **settings: str,
):
    """`settings` are keepworth's variables. Without them it has its defaults, less the access
    log. `vcl` is Varnish's configuration, less the backend. Its `tls` is hitch, on one core."""
    port = free_port()
    # Varnish runs what it compiles, which /dev/shm may forbid.
    with scratch() as folder, tempfile.TemporaryDirectory() as work:
        values = {
            "folder": folder,
            "port": port,
            "origin": origin_port,
            "memory": memory,
            "lock": lock,
            "tls": "",
        }
        if tls:
            pem = folder / "site.pem"
            trustme.CA().issue_cert("site.test").private_key_and_cert_chain_pem.write_to_path(pem)
            settings["tls_certificate"] = str(pem)
            values["tls"] = f"ssl; ssl_protocols TLSv1.3; ssl_certificate {pem}; "
            values["tls"] += f"ssl_certificate_key {pem}"
        if name == "nginx":
            command = _nginx(folder, _NGINX_CACHE.format(**values))
        elif name == "Varnish":
            command = [program("varnishd"), "-F", "-j", "none", "-T", "none", "-n", work]
            # By default it cuts a response short rather than evict over 50 objects for it.
            command += ["-p", "nuke_limit=10000"]
            listen = f"{folder}/socket,PROXY,mode=666" if tls else f"127.0.0.1:{port}"
            command += ["-a", listen, "-s", f"malloc,{memory}"]
            (folder / "default.vcl").write_text(_VCL.format(**values) + vcl)
            command += (
                ["-f", folder / "default.vcl"] if vcl or tls else ["-b", f"127.0.0.1:{origin_port}"]
            )
            if tls:
                hitch = [program("hitch"), "-u", "nobody", "-g", "nogroup", "--write-proxy-v2"]
                hitch += [f"--frontend=[127.0.0.1]:{port}", f"--backend={folder}/socket", pem]
                varnish, front = (shlex.join(map(str, each)) for each in (command, hitch))
                script = f"trap 'kill $a $b' TERM; {varnish} & a=$!; sleep 3;{front} & b=$!"
                command = ["sh", "-c", script + "; wait; wait"]
        elif name.startswith("Squid"):
            command = _squid(values, name.partition(", ")[2])
        else:
            command = [
                sys.executable,
                "-m",
                "keepworth",
                "serve",
                "--origin",
                origin_port,
                "--listen",
                port,
            ]
            command += ["--memory", memory]
        settings = {"access_log": "off", "admin": str(free_port()), **settings}
        variables = {
            f"KEEPWORTH_{key.upper()}": value.format(folder=folder)
            for key, value in settings.items()
        }
        with started([*wrapper, *command], port, cores or {PROXY_CORE}, **variables) as server:
            server.admin = f"http://127.0.0.1:{settings['admin']}"
            server.name = name
            server.url = server.url.replace("http", "https") if tls else server.url
            server.is_balanced = "trusted_proxies" in settings
            yield server


def row(*cells) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
