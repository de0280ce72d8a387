# yaml-language-server: $schema=./store.schema.json
# Three tiers. Data goes to the one that fits its QoS target best:
#   bladefs qos set ./data /logs reliability=high -R
# Paths are relative to the store's folder. In production, point each at its own disk.
tiers:
  balanced: { read: medium, write: medium, reliability: medium }
  fast: { read: high, write: high, reliability: low }
  mirrored: { read: low, write: low, reliability: high }
partitions:
  - name: safe # listed first, so the root directory is mirrored too
    tier: mirrored
    capacity: 1GB
    mirror: safe-mirror.blade
  - name: balanced
    tier: balanced
    capacity: 1.5GB
  - name: fast
    tier: fast
    capacity: 2GB
    cache: 256MiB
scoring:
  under: 2
  over: 1
migration: idle
