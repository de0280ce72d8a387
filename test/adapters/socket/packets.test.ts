/** What each end of the socket does with packets that are cut up, damaged, or never read. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'bladefs';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { dial, listen } from '#dist/adapters/socket/address.js';
import { MAX_REQUEST_BYTES, toClient, toOwner } from '#dist/adapters/socket/packets.js';
import { PacketReader } from '#dist/adapters/socket/wire.js';
import { Encoder, encode } from '#dist/protocol/codec.js';
import { writeCall } from '#dist/protocol/frames.js';
import { KIB, smallPartitions, temporaryFolder, temporaryStore } from '../../support.js';

function lengthOf(length: number): Buffer {
  const header = Buffer.alloc(4);
  header.writeUInt32LE(length);
  return header;
}

const framed = (body: Uint8Array) => Buffer.concat([lengthOf(body.length), body]);

function request(type: string, fields: object, branch = 0): Buffer {
  const out = new Encoder();
  toOwner.write(out, { type: 'request', branch, partition: 0, watched: false });
  writeCall(out, 1, type, 0, fields);
  return out.bytes.subarray(0, out.length);
}

const served = () => temporaryStore({ partitions: smallPartitions(['a']), serve: true });

test('packets come out whole however the stream is cut', () => {
  const packets = fc.array(fc.uint8Array({ maxLength: 300 }));
  const property = fc.property(packets, fc.infiniteStream(fc.integer({ min: 1, max: 400 })), (sent, sizes) => {
    const [stream, reader, received] = [Buffer.concat(sent.map(framed)), new PacketReader(300, false), []];
    for (let at = 0; at < stream.length; ) {
      const chunk = stream.subarray(at, at + sizes.next().value);
      at += chunk.length;
      reader.push(chunk);
      for (let input = reader.next(); input; input = reader.next()) {
        received.push(new Uint8Array(input.bytes.subarray(input.at, input.end)));
      }
    }
    expect(received).toEqual(sent);
  });
  fc.assert(property, { seed: 1 });
});

test('a bad or oversized packet drops its sender, and nobody else', async () => {
  const { folder } = await served();
  const bucket = await (await connect(folder)).bucket('keys');
  const invoke = { type: 'invoke', task: 1, method: 'close', args: Buffer.from('?'), options: 0 };
  const cases = {
    'over the limit': lengthOf(MAX_REQUEST_BYTES + 1),
    'no variant 200': framed(Buffer.from([200])),
    'ends too soon': framed(request('stat', { ino: 1 }).subarray(0, -1)),
    'not a whole number': framed(request('stat', { ino: -1 })),
    'no view 7': framed(request('stat', { ino: 1 }, 7)),
    "may not send 'finish'": framed(request('finish', { id: 1, version: 1, remembers: false })),
    deserialize: framed(encode(toOwner, invoke)),
  };
  for (const [reason, bytes] of Object.entries(cases)) {
    const socket = await dial(folder);
    socket.write(bytes);
    expect(Buffer.concat(await socket.toArray()).toString()).toMatch(new RegExp(`dropped this client: .*${reason}`));
    await bucket.put('last', reason);
    expect(String(await bucket.get('last'))).toBe(reason);
  }
});

test('a client that takes no replies gets no more service, and keeps nobody waiting', async () => {
  const { store, folder, fs } = await served();
  fs.writeFileSync('/file', Buffer.alloc(16 * KIB));
  const read = request('read', { ino: fs.statSync('/file').ino, position: 0, length: 16 * KIB, version: 0 });
  const socket = await dial(folder);
  onTestFinished(() => void socket.destroy());
  socket.on('error', () => undefined).write(Buffer.concat(new Array(50_000).fill(framed(read))));
  const requests = async () => (await store.stats()).partitions[0].cache.hits / 4;
  let answered = 0;
  for (let before = -1; answered < 500 || answered !== before; await sleep(100))
    [before, answered] = [answered, await requests()];
  expect(answered).toBeLessThan(2000);
  expect(await (await connect(folder)).fs.promises.readdir('/')).toEqual(['file']);
  await store.close();
});

test('an owner of another release is refused by name', async () => {
  const folder = temporaryFolder();
  const server = createServer((socket) => socket.end(framed(encode(toClient, { type: 'greeting', release: '9.9.9' }))));
  const stop = await listen(server, folder);
  const refusal = await connect(folder).catch((error) => error);
  expect(refusal.code).toBe('EPROTO');
  expect(refusal.message).toContain('served by bladefs 9.9.9');
  stop();
  await once(server, 'close');
});
