/** A user's first program: a bucket, the file system and a second connection, across a reopening. Prints "ok". */
module.exports = async function smoke({ open, connect }, dir) {
  const assert = await import('node:assert/strict');
  const value = Buffer.alloc(700_000, 'bladefs');
  const first = await open(dir, { partitions: 2 });
  await (await first.bucket('photos', { spread: true })).put('2026/cat.jpg', value);
  await first.fs.promises.mkdir('/logs');
  first.fs.writeFileSync('/logs/today', 'started');
  await first.close();

  const second = await open(dir, { serve: true });
  const client = await connect(dir);
  assert.deepEqual(await (await client.bucket('photos')).get('2026/cat.jpg'), value);
  assert.equal(await client.fs.promises.readFile('/logs/today', 'utf8'), 'started');
  await client.close();
  assert.equal((await second.check()).ok, true);
  await second.close();
  console.log('ok');
};
