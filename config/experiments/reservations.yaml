# yaml-language-server: $schema=./experiment.schema.json
title: What does the elevator gain for reserved streams?
description: >-
  More and more streams each reserve 256 KiB a second and read it in one call, all at once, beside a greedy best-effort
  reader. The modelled hard disk is made short, so that these small files lie a long seek apart.
seconds: 2
warmUpSeconds: 1
alone: false
tenants:
  - name: streams
    workload: sequential
    mode: random-read
    fileSize: 4MiB
    requestSize: 256KiB
    callsPerSecond: 1
    arrivals: in-step
    io: { class: reserved, bytesPerSecond: 256KiB, deadlineMs: 1000 }
  - { name: greedy, workload: sequential, mode: read, fileSize: 16MiB }
setups:
  - name: elevator
    store: { partitions: 1 }
    cache: &cache 2MiB
    model: &disk { readBytesPerSecond: 100MiB, accessMs: 13, syncMs: 0.5, seeks: true, spanBytes: 256MiB }
  - { name: no elevator, store: { partitions: 1, scheduler: no-elevator }, cache: *cache, model: *disk }
  - { name: no scheduler, store: { partitions: 1, scheduler: fifo }, cache: *cache, model: *disk }
sweep:
  tenants.streams.copies: [8, 16, 24]
