import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { createServer, request as httpRequest } from 'node:http';
import { connect as connectHttp2, createServer as createHttp2Server } from 'node:http2';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from 'bladefs';
import { expect, onTestFinished, test } from 'vitest';
import { codeOfRejection, collect, MIB, smallPartitions, temporaryStore } from '../support.ts';

async function temporaryBucket(more = {}, options = {}) {
  const opened = await temporaryStore({ partitions: smallPartitions(['a'], more) });
  return { ...opened, bucket: await opened.store.bucket('keys', options) };
}

function stalled() {
  const body = new PassThrough();
  body.write('half');
  return body;
}

/** Sources without an end, each with a way to tell whether it has been ended. */
const SOURCES = {
  'Node stream'() {
    const source = new Readable({ read: () => void source.push(Buffer.alloc(MIB)) });
    return { source, isEnded: async () => source.destroyed };
  },
  'web stream'() {
    let isCancelled = false;
    const source = new ReadableStream({
      pull: (controller) => controller.enqueue(new Uint8Array(MIB)),
      cancel() {
        isCancelled = true;
      },
    });
    return { source, isEnded: async () => isCancelled };
  },
  generator() {
    const source = (async function* () {
      for (;;) yield Buffer.alloc(MIB);
    })();
    return { source, isEnded: async () => (await source.next()).done };
  },
};

test.each(Object.keys(SOURCES))('every refusal ends a %s, and no later write takes it for empty', async (kind) => {
  const { bucket, store, folder } = await temporaryBucket({ capacity: '4MiB' });
  await bucket.put('taken', 'old');
  const put = (key, value) => ({ type: 'put', key, value });
  const expectRefusal = async (code, write) => {
    const { source, isEnded } = SOURCES[kind]();
    expect([await codeOfRejection(write(source)), await isEnded()]).toEqual([code, true]);
    return source;
  };
  for (const [code, write] of [
    ['EINVAL', (source) => bucket.put('', source)],
    ['EINVAL', (source) => bucket.put('key', source, { ttl: 1 })],
    ['ABORT_ERR', (source) => bucket.put('key', source, { signal: AbortSignal.abort() })],
    ['ECONFLICT', (source) => bucket.put('taken', source, { ifAbsent: true })],
    ['ENOSPC', (source) => bucket.put('key', source)],
    ['EINVAL', (source) => bucket.batch([null, put('key', source)])],
    ['EINVAL', (source) => bucket.batch([put('key', source)], { durability: 'fast' })],
    ['ECONFLICT', (source) => bucket.batch([put('key', source), { type: 'delete', key: 'taken', ifVersion: 0 }])],
    ['no error', (source) => bucket.batch([put('key', source), { type: 'delete', key: 'key' }])],
  ]) {
    expect(await codeOfRejection(bucket.put('key', await expectRefusal(code, write)))).toBe('EINVAL');
  }
  expect(await collect(bucket.list())).toMatchObject([{ key: 'taken', size: 3 }]);
  await store.close();
  await expectRefusal('ECLOSED', (source) => bucket.put('key', source));
  const readOnly = await open(folder, { readOnly: true });
  const frozen = await readOnly.bucket('keys');
  await expectRefusal('EROFS', (source) => frozen.put('taken', source, { ifAbsent: true }));
  await readOnly.close();
});

test('a stream that fails after its write was refused is heard', async () => {
  const { bucket, fsp, folder } = await temporaryBucket();
  const streams = [0, 1].map(() => createReadStream(`${folder}/missing`));
  const closed = Promise.all(streams.map((stream) => new Promise((resolve) => stream.on('close', resolve))));
  const writes = [bucket.put('', streams[0]), fsp.writeFile('/no/such/folder', streams[1])];
  expect(await Promise.all(writes.map(codeOfRejection))).toEqual(['EINVAL', 'ENOENT']);
  await closed;
  expect(streams.map(({ errored }) => errored.code)).toEqual(['ENOENT', 'ENOENT']);
});

test('a condition is checked before the body is read, and again when it has been', async () => {
  const { bucket, store } = await temporaryBucket();
  const { version } = await bucket.put('key', 'old');
  let reads = 0;
  async function* racing() {
    reads++;
    await store.fs.promises.writeFile(bucket.path('key'), 'rival');
    yield 'new';
  }
  const refusal = { code: 'ECONFLICT', bucket: 'keys', key: 'key' };
  await expect(bucket.put('key', racing(), { ifAbsent: true })).rejects.toMatchObject({
    ...refusal,
    currentVersion: version,
  });
  expect(reads).toBe(0);
  const error = await bucket.put('key', racing(), { ifVersion: version }).catch((error) => error);
  expect(error).toMatchObject({ ...refusal, currentVersion: (await bucket.head('key')).version });
  expect([reads, String(await bucket.get('key'))]).toEqual([1, 'rival']);
});

async function serveUploads(create, bucket) {
  const server = create((request, response) =>
    bucket.put(request.url.slice(1), request, { ifAbsent: true, stallTimeoutMs: 300 }).then(
      () => response.end('stored'),
      (error) => response.end(error.code),
    ),
  );
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}

const textOf = async (stream) => (await stream.toArray()).join('');

test('an HTTP handler can answer a refused upload, also to a client that first sends all of it', async () => {
  const { bucket } = await temporaryBucket({ capacity: '4MiB' });
  await bucket.put('taken', 'old');
  const url = await serveUploads(createServer, bucket);
  const send = async (key, bytes, ends = true) => {
    const request = httpRequest(`${url}/${key}`, { method: 'PUT' });
    const answered = once(request, 'response');
    request.write(Buffer.alloc(bytes));
    if (ends) await once(request.end(), 'finish');
    return textOf((await answered)[0]).finally(() => ends || request.destroy());
  };
  expect(await send('large', 24 * MIB)).toBe('ENOSPC');
  expect(await send('taken', 24 * MIB)).toBe('ECONFLICT');
  expect(await send('stalled', 10, false)).toBe('ETIMEDOUT');
  expect(await send('small', 10)).toBe('stored');
});

test('so can an HTTP/2 handler', async () => {
  const { bucket } = await temporaryBucket({ capacity: '4MiB' });
  const client = connectHttp2(await serveUploads(createHttp2Server, bucket));
  onTestFinished(() => client.destroy());
  const stream = client.request({ ':method': 'PUT', ':path': '/large' }).end(Buffer.alloc(8 * MIB));
  expect(String(await once(stream, 'data'))).toBe('ENOSPC');
});

test('a stalled upload times out and frees its key, and one that only trickles does not', async () => {
  const { bucket } = await temporaryBucket({}, { stallTimeoutMs: 400 });
  async function* trickling() {
    for (let count = 0; count < 12; count++) yield await sleep(50, 'x');
  }
  let isCancelled = false;
  const web = new ReadableStream({
    cancel() {
      isCancelled = true;
    },
  });
  const writes = [
    bucket.put('key', stalled()),
    bucket.put('key', 'retry'),
    bucket.batch([{ type: 'put', key: 'web', value: web }], { stallTimeoutMs: 20 }),
    bucket.put('slow', trickling()),
    bucket.put('key', 'bad', { stallTimeoutMs: 0 }),
  ];
  expect(await Promise.all(writes.map(codeOfRejection))).toEqual([
    'ETIMEDOUT',
    'no error',
    'ETIMEDOUT',
    'no error',
    'EINVAL',
  ]);
  expect([String(await bucket.get('key')), isCancelled]).toEqual(['retry', true]);
});

test('a stalled upload holds up neither a clear nor batches on other keys', async () => {
  const { bucket } = await temporaryBucket();
  await bucket.batch(['key', 'other', 'third'].map((key) => ({ type: 'put', key, value: 'old' })));
  const body = stalled();
  const upload = bucket.put('key', body);
  const behind = bucket.batch(['key', 'other'].map((key) => ({ type: 'put', key, value: 'behind' })));
  bucket.put('quick', Readable.from(['in time']));
  expect(await bucket.clear()).toBe(4);
  await bucket.batch([{ type: 'put', key: 'third', value: 'new' }]);
  body.end();
  expect((await upload).version).toBeLessThan((await behind).version);
  expect(await collect(bucket.list())).toMatchObject([{ key: 'key', size: 6 }, { key: 'other' }, { key: 'third' }]);
});

test('a file write that is fed from a stalled stream ends on its signal, its limit or a close', async () => {
  const { store, fsp } = await temporaryStore();
  const bodies = [stalled(), stalled(), stalled()];
  const handle = await fsp.open('/b', 'w');
  const writes = [
    fsp.writeFile('/a', bodies[0], { signal: AbortSignal.timeout(50) }),
    handle.appendFile(bodies[1], { stallTimeoutMs: 50 }),
    fsp.appendFile('/c', bodies[2]),
  ].map(codeOfRejection);
  await Promise.all([writes[0], handle.close()]);
  await store.close();
  expect(await Promise.all(writes)).toEqual(['ABORT_ERR', 'ETIMEDOUT', 'ECLOSED']);
  expect(bodies.map(({ destroyed }) => destroyed)).toEqual([true, true, true]);
});
