# A bucket served as a site, as by NGINX's S3 gateway. docs/migrating.md says what is left out.
listen: 0.0.0.0:8080
origin: https://my-bucket.s3.eu-west-1.amazonaws.com

routes:
  - status_ttl: {200: 1h, 404: 1m, 403: 30s}
    stale_if_error: 1d
    # The store gives many parameters a meaning, so only those for analytics leave the key.
    ignore_tracking: true
    request_headers:
      # keepworth does not sign requests. The bucket's policy can allow GetObject for this Referer.
      set: {Referer: "${BUCKET_SECRET}"}
      remove: [Cookie, Authorization]
    response_headers:
      remove: [Server, X-Amz-Id-2, X-Amz-Request-Id, X-Amz-Version-Id, X-Amz-Server-Side-Encryption]
