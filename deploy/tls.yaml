# Dask's own configuration for a scheduler and workers started by hand. Save it in ~/.config/dask/,
# with the paths filled in, on every machine. docs/guides/clusters.md shows how to make the two files.
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: /path/to/cert.pem
      scheduler: { cert: /path/to/cert.pem, key: /path/to/key.pem }
      worker: { cert: /path/to/cert.pem, key: /path/to/key.pem }
      client: { cert: /path/to/cert.pem, key: /path/to/key.pem }
