# yaml-language-server: $schema=../../config/store.schema.json
# The store of file-service.js. In production, give each path and the mirror a disk of its own.
shared: true
tiers:
  safe: { read: low, write: low, reliability: high }
  fast: { read: high, write: high, reliability: low }
partitions:
  - name: safe
    mirror: safe-mirror.blade
    cache: 16MiB
  - name: fast
    cache: 128MiB
