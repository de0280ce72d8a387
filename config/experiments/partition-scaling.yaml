# yaml-language-server: $schema=./experiment.schema.json
title: How does throughput grow with the number of partitions?
description: >-
  Eight threads of kfsmark stream five times more data than one shared cache budget holds. On the modelled disks each
  partition has a disk of its own; on the real one they all share it.
seconds: 2
alone: false
tenants:
  - { name: kfsmark, workload: kfsmark, copies: 8, files: 5, fileSize: 1MiB, requestSize: 64KiB }
setups:
  - { name: modelled hard disks, model: hdd, cache: 8MiB }
  - { name: one real disk, cache: 8MiB }
sweep:
  setups.*.store.partitions: [1, 2, 4, 8]
