# yaml-language-server: $schema=./store.schema.json
# One disk, two partitions: two threads share the work, and top-level directories alternate between them.
partitions:
  - name: p0
    cache: 128MiB
  - name: p1
    cache: 128MiB
