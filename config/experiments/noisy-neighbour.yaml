# yaml-language-server: $schema=./experiment.schema.json
title: How much does a bulk writer slow a small service?
description: >-
  A shop makes 500 small calls a second while eight callers upload large values to the same disk. The setups add one
  defence at a time, and plain files are the baseline.
seconds: 0.7
tenants:
  - {
      name: shop,
      workload: key-file,
      valueSize: 4KiB,
      keys: 500,
      reads: 0.5,
      callsPerSecond: 500,
      io: { class: realtime },
    }
  - { name: upload, workload: key-file, valueSize: 1MiB, reads: 0, callers: 8 }
setups:
  - { name: plain files, peer: files }
  - { name: no scheduler, store: { partitions: 1, scheduler: fifo } }
  - { name: one partition, store: { partitions: 1 } }
  - { name: two partitions, store: { partitions: 2 }, place: { shop: p0, upload: p1 } }
