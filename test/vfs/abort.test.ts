import { getEventListeners } from 'node:events';
import { PassThrough } from 'node:stream';
import { connect } from 'bladefs';
import { expect, onTestFinished, test } from 'vitest';
import { coded } from '#dist/base/errors.js';
import { Future, spawn, wait } from '#dist/base/op.js';
import { Abort } from '#dist/vfs/abort.js';
import { codeOfRejection, collect, KIB, MIB, smallPartitions, temporaryStore } from '../support.ts';

const keysOf = async (bucket) => (await collect(bucket.list())).map(({ key }) => key);

test("a signal frees each kind of write from a key's queue, and the rest keep their order", async () => {
  const bucket = await (await temporaryStore()).store.bucket('keys');
  await bucket.put('kept', 'old');
  const body = new PassThrough();
  const upload = bucket.put('key', body);
  const aborter = new AbortController();
  const { signal } = aborter;
  const waiting = [
    bucket.put('key', 'aborted', { signal }),
    bucket.put('key', new PassThrough(), { signal }),
    bucket.delete('key', { signal }),
    bucket.batch(
      ['key', 'other'].map((key) => ({ type: 'put', key, value: 'aborted' })),
      { signal },
    ),
    bucket.clear({ signal }),
  ].map(codeOfRejection);
  const last = bucket.put('key', 'last');
  const beside = bucket.put('other', 'beside', { ifAbsent: true });
  aborter.abort();
  expect(await Promise.all(waiting)).toEqual(waiting.map(() => 'ABORT_ERR'));
  await beside;
  body.end('first');
  expect((await upload).version).toBeLessThan((await last).version);
  expect([await keysOf(bucket), String(await bucket.get('key'))]).toEqual([['kept', 'key', 'other'], 'last']);
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

test.each(['a full ring', "a connection's window"])('writes that wait behind %s are withdrawn', async (where) => {
  const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a']), serve: true });
  const client = where === 'a full ring' ? store : await connect(folder);
  onTestFinished(() => client.close());
  const bucket = await client.bucket('keys');
  const aborters = Array.from({ length: 200 }, () => new AbortController());
  const writes = aborters.map(({ signal }, index) =>
    codeOfRejection(bucket.put(String(1000 + index), Buffer.alloc(index % 50 === 49 ? MIB : 200 * KIB), { signal })),
  );
  for (const aborter of aborters) aborter.abort();
  const codes = await Promise.all(writes);
  expect(new Set(codes)).toEqual(new Set(['no error', 'ABORT_ERR']));
  await bucket.put('last', '');
  const made = codes.flatMap((code, index) => (code === 'no error' ? String(1000 + index) : []));
  expect(await keysOf(bucket)).toEqual([...made, 'last']);
});

test.each([
  ['is made', undefined, false],
  ['meets a lock', 'EAGAIN', true],
  ['may have been made', 'EIO', false],
])('an abort waits for a commit that has been sent, which then %s', (_, code, isAborted) => {
  const aborter = new AbortController();
  const abort = new Abort(aborter.signal, true);
  abort.race(new Promise(() => {})).catch(() => {});
  const answer = new Future();
  spawn(abort.commit(wait(answer)));
  aborter.abort();
  expect(abort.told.settled).toBe(false);
  if (code === undefined) answer.resolve();
  else answer.reject(coded(code, ''));
  expect(abort.told.settled).toBe(isAborted);
  expect(() => spawn(abort.commit(wait(answer))).result()).toThrow('aborted');
});
