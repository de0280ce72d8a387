/** The main job, with all that a system or a toolchain could break. `library` is bladefs, however it was loaded. */
const assert = require('node:assert');
const { once } = require('node:events');
const { Worker } = require('node:worker_threads');
const { setTimeout: sleep } = require('node:timers/promises');

const VALUE = Buffer.alloc(700_000, 'bladefs');
const OPTIONS = { partitions: ['a', 'b'].map((name) => ({ name, journalSize: '1MiB', cache: '8MiB' })) };
const syncsOf = async (store) => (await store.stats()).partitions.reduce((sum, { device }) => sum + device.syncs, 0);

async function storeAndReopen({ open }, dir) {
  const store = await open(dir, OPTIONS);
  const bucket = await store.bucket('photos', { spread: true });
  await bucket.put('cat.jpg', VALUE);
  await Promise.all(Array.from({ length: 200 }, (_, at) => bucket.put(`small/${at}`, `value ${at}`)));
  await store.fs.promises.mkdir('/logs');
  for (let line = 0; line < 40; line++) store.fs.appendFileSync('/logs/today', '.');
  await assert.rejects(open(dir), { code: 'ELOCKED' });
  await assert.rejects(open(dir, { readOnly: true }), { code: 'ELOCKED' });
  await store.backup(`${dir}-backup`);
  await store.close();

  const readers = [await open(dir, { readOnly: true }), await open(dir, { readOnly: true })];
  await assert.rejects(open(dir), { code: 'ELOCKED' });
  for (const reader of [...readers, await open(`${dir}-backup`)]) {
    assert.ok(VALUE.equals(await (await reader.bucket('photos')).get('cat.jpg')));
    assert.strictEqual(reader.fs.readFileSync('/logs/today', 'utf8'), '.'.repeat(40));
    await reader.close();
  }
}

/** A sync in the background could pass for one of them, but not for eight in a row. */
async function flush({ open }, dir) {
  const store = await open(dir);
  const writes = [
    () => store.fs.writeFileSync('/flushed', 'text', { flush: true }),
    () => store.fs.appendFileSync('/flushed', 'text', { flush: true }),
    () => store.fs.appendFileSync('/flushed', 'text', { flag: 'as' }),
  ];
  for (const write of writes) {
    const before = await syncsOf(store);
    for (let time = 0; time < 8; time++) write();
    assert.ok((await syncsOf(store)) >= before + 8, `no sync for ${write}`);
  }
  assert.throws(() => store.fs.openSync('/flushed', store.fs.constants.O_DIRECTORY), { code: 'ENOTDIR' });
  assert.strictEqual(store.fs.statSync('/flushed').isSocket(), false);
  await store.close();
}

async function serve({ open, connect }, dir) {
  await assert.rejects(connect(dir), { code: 'ECONNREFUSED' });
  const store = await open(dir, { serve: true });
  const client = await connect(dir);
  const long = Buffer.concat([VALUE, VALUE, VALUE]);
  client.fs.writeFileSync('/long', long);
  assert.ok(long.equals(await client.fs.promises.readFile('/long')));
  await client.fs.promises.writeFile('/long-too', long);
  assert.ok(long.equals(client.fs.readFileSync('/long-too')));
  await client.close();
  assert.strictEqual((await store.check()).ok, true);
  await store.close();
}

async function share({ open }, dir) {
  // Under an emulator, a takeover can outlast the default.
  const options = { shared: { waitMs: 120_000 } };
  const [first, second] = [await open(dir, options), await open(dir, options)];
  await (await second.bucket('photos')).put('dog.jpg', 'woof');
  await first.close();
  assert.strictEqual(String(await (await second.bucket('photos')).get('dog.jpg')), 'woof');
  await second.close();
}

module.exports = async function job(library, dir) {
  for (const step of [storeAndReopen, flush, serve, share]) await step(library, dir);
};

/** A sync call can tell only from the system whether its partition's thread is slow or dead. */
module.exports.loseThread = async ({ open }, dir) => {
  const threads = [];
  process.on('worker', (thread) => threads.push(thread));
  const store = await open(`${dir}-lost`, { partitions: OPTIONS.partitions.slice(0, 1) });
  const write = () => store.fs.writeFileSync('/file', 'text', { flush: true });
  write();
  threads[0].terminate();
  assert.throws(
    () => {
      for (;;) write();
    },
    { code: 'EIO' },
  );
  while ((await store.stats()).partitions[0].restarts !== 1) await sleep(50);

  // The new thread, in turn, must not take a live client for dead.
  const source = `const { workerData: { main, shared } } = require('node:worker_threads');
    require(main).connect(shared).then(async ({ fs }) => {
      const fd = fs.openSync('/unlinked', 'w+');
      fs.unlinkSync('/unlinked');
      await require('node:timers/promises').setTimeout(1500);
      fs.writeSync(fd, 'still open');
      fs.fsyncSync(fd);
    });`;
  const workerData = { main: require.resolve('bladefs'), shared: store.share() };
  assert.deepStrictEqual(await once(new Worker(source, { eval: true, workerData }), 'exit'), [0]);
  await store.close();
};
