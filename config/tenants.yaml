# yaml-language-server: $schema=./store.schema.json
# Two tenants, each with its own thread, cache, journal and space. An exclusive partition takes only what is pinned:
#   await store.fs.promises.mkdir('/alpha', { partition: 'alpha' });
#   const alpha = await store.view({ root: '/alpha', io: { class: 'realtime' } });
partitions:
  - name: shared # the root directory, and whatever is not pinned
    capacity: 1GiB
    cache: 16MiB
  - name: alpha
    exclusive: true
    capacity: 20GiB
    cache: 128MiB
  - name: beta
    exclusive: true
    capacity: 20GiB
    cache: 128MiB
