import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Doorbell } from '#dist/runtime/ipc/doorbell.js';
import { RingReader, RingWriter, ringBytes } from '#dist/runtime/ipc/ring.js';

const CAPACITY = 256;

/** In two parts, so that a message can outgrow its place midway. */
const send = (writer, bytes) => {
  const out = writer.begin();
  for (const part of [bytes.subarray(0, 20), bytes.subarray(20)]) {
    const at = out.skip(part.length);
    out.bytes.set(part, at);
  }
  writer.end();
};

function take(reader) {
  const input = reader.peek();
  if (input === undefined) return undefined;
  const message = Buffer.from(input.bytes.subarray(input.at, input.end));
  reader.drop();
  return message;
}

test('messages of any size arrive whole and in order, however writes and reads interleave', () => {
  const action = fc.oneof(
    fc.uint8Array({ minLength: 1, maxLength: 40 }),
    fc.uint8Array({ minLength: 100, maxLength: 3 * CAPACITY, size: 'max' }),
    fc.constantFrom('read', 'read', 'flush'),
  );
  const holds = fc.property(fc.array(action, { maxLength: 200, size: 'max' }), (actions) => {
    const memory = new SharedArrayBuffer(ringBytes(CAPACITY));
    const writer = new RingWriter(memory, 0, CAPACITY);
    const reader = new RingReader(memory, 0, CAPACITY, false, () => {});
    const sent = [];
    const received = [];
    for (const each of actions) {
      if (each === 'flush') writer.flush();
      else if (each === 'read') received.push(...[take(reader)].filter(Boolean));
      else {
        send(writer, each);
        sent.push(Buffer.from(each).toString('hex'));
      }
    }
    do for (let message = take(reader); message; message = take(reader)) received.push(message);
    while (writer.flush());
    expect(writer.isBacklogged).toBe(false);
    expect(received.map((message) => message.toString('hex'))).toEqual(sent);
  });
  fc.assert(holds, { seed: 1, numRuns: 200 });
});

test('a writer that found the ring full is woken once, when there is room', () => {
  const memory = new SharedArrayBuffer(ringBytes(CAPACITY));
  const writer = new RingWriter(memory, 0, CAPACITY);
  let wakes = 0;
  const reader = new RingReader(memory, 0, CAPACITY, false, () => wakes++);
  while (!writer.isBacklogged) send(writer, Buffer.alloc(56));
  expect([writer.flush(), wakes]).toEqual([false, 0]);
  take(reader);
  take(reader);
  expect([writer.flush(), writer.isBacklogged, wakes]).toEqual([true, false, 1]);
});

test('two threads that sleep whenever they can lose no message and no wake-up', async () => {
  const count = 50_000;
  const memory = new SharedArrayBuffer(ringBytes(CAPACITY));
  const [mine, theirs] = [new Doorbell(), new Doorbell()];
  const source = `
    const { workerData: { base, memory, count, words } } = require('node:worker_threads');
    Promise.all([import(base + 'ring.js'), import(base + 'doorbell.js')]).then(([{ RingWriter }, { Doorbell }]) => {
      const [reader, own] = words.map((word) => new Doorbell(word));
      const writer = new RingWriter(memory, 0, ${CAPACITY});
      for (let index = 0; index < count; index++) {
        (${send})(writer, Buffer.alloc(1 + (index % 300), index));
        reader.ring();
        for (let seen = own.count; writer.isBacklogged; seen = own.count) {
          if (writer.flush()) reader.ring();
          else if (!own.wait(seen, 30000)) throw new Error('the writer was not woken');
        }
      }
    });`;
  const base = new URL('../../../dist/runtime/ipc/', import.meta.url).href;
  const worker = new Worker(source, {
    eval: true,
    workerData: { base, memory, count, words: [mine.word, theirs.word] },
  });
  const reader = new RingReader(memory, 0, CAPACITY, false, () => theirs.ring());
  let sound = 0;
  for (let index = 0; index < count; ) {
    const seen = mine.count;
    const message = take(reader);
    if (message !== undefined) sound += Number(message.equals(Buffer.alloc(1 + (index % 300), index++)));
    else if (!mine.wait(seen, 30_000)) break;
  }
  expect(sound).toBe(count);
  await once(worker, 'exit');
});
