# What a common Varnish 6 template does for a PHP site. docs/migrating.md says what is left out.
listen: 0.0.0.0:6081
origin: [http://10.0.0.1:80, http://10.0.0.2:80]
purge_clients: [127.0.0.1, "::1"]
timeouts: {connect: 5s, response: 5m, read: 2s}
limits: {origin_connections: 300}

x-site: &site
  health: {path: /, every: 5s, timeout: 1s}
  default_ttl: 2m
  stale_while_revalidate: 10s
  stale_if_error: 6h
  stale_if_unreachable: 6h
  client_directives: false
  sort_query: true
  ignore_tracking: true
  request_headers: {remove: [Proxy]}
  response_headers: {remove: [Server, Via, Link, X-Powered-By, X-Generator, X-Drupal-Cache]}

routes:
  # Static files are the same for everyone.
  - <<: *site
    match: {path_regex: '\.(css|js|ico|gif|jpe?g|png|svg|webp|woff2?|pdf|mp[34]|zip)$'}
    request_headers: {remove: [Proxy, Cookie]}
    set_cookie: strip

  # A page has an entry for each set of cookies that is left.
  - <<: *site
    ignore_cookies: [has_js, "__qc*", "__atuv*"]
    key_headers: [Cookie]
    ttl_applies_with: [cookie]
