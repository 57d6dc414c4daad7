# What Mastodon's nginx.conf does. docs/migrating.md says what is left out.
# Rails must serve the static files: set RAILS_SERVE_STATIC_FILES=true.
listen: ["0.0.0.0:443", "[::]:443"]
# tls: {certificate: /etc/keepworth/fullchain.pem, key: /etc/keepworth/privkey.pem}
origin: http://127.0.0.1:3000
timeouts: {idle: 70s}
cache:
  compress: true
  # disk: {path: /var/cache/keepworth, size: 1GiB}

x-site: &site
  request_headers: {remove: [Proxy]}
  response_headers:
    set: {Strict-Transport-Security: max-age=63072000; includeSubDomains}

routes:
  - <<: *site
    match: {path_prefix: /api/v1/streaming}
    origin: http://127.0.0.1:4000
    bypass: true

  - <<: *site
    match: {path_prefix: /system/}
    immutable: true
    keep_cookies: []

  # Unlike nginx's, these lifetimes do not apply to a request with a cookie or a token.
  - <<: *site
    status_ttl: {200: 7d, 410: 1d}
    stale_while_revalidate: 1m
    stale_if_error: 7d
    retry_for: 10s
