# yaml-language-server: $schema=./experiment.schema.json
title: Does a partition of its own protect a database from a bulk writer?
description: >-
  A TPC-W-like shop on SQLite, with a sync for each commit, runs beside a writer of one large file on the same disk.
  These are not TPC results.
seconds: 1.2
tenants:
  - { name: shop, workload: tpcw, checkpointPages: 100, callsPerSecond: 150 }
  - { name: writer, workload: sequential, requestSize: 1MiB, syncEvery: 16MiB, fileSize: 256MiB }
setups:
  - { name: one partition, store: { partitions: 2 }, cache: 64MiB, place: { shop: p0, writer: p0 } }
  - { name: two partitions, store: { partitions: 2 }, cache: 64MiB, place: { shop: p0, writer: p1 } }
  - name: two partitions, realtime
    store: { partitions: 2 }
    cache: 64MiB
    place: { shop: p0, writer: p1 }
    io: { shop: { class: realtime } }
  - { name: plain files, peer: files }
