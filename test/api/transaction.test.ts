/** `store.transaction`, on one partition and on several, through a store, a view and a connection. */
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { connect } from 'bladefs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Random } from '../simulator/random.js';
import {
  codeOfRejection,
  collect,
  LIBRARY_URL,
  MIB,
  scriptResult,
  smallPartitions,
  temporaryStore,
} from '../support.js';

const twoPartitions = (more) => temporaryStore({ partitions: smallPartitions(['a', 'b']), ...more });
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const keysOf = async (bucket, options) => (await collect(bucket.list(options))).map(({ key }) => key);
const WRITTEN = { durability: 'written' };

async function add(tx, name, key, amount) {
  const bucket = await tx.bucket(name);
  await bucket.put(key, String(Number((await bucket.get(key)) ?? 0) + amount));
}

const CLIENTS = {
  'a store': async () => (await twoPartitions()).store,
  async 'a view'() {
    const { store, fsp } = await twoPartitions();
    await fsp.mkdir('/tenant');
    return store.view({ root: '/tenant', io: { class: 'realtime' } });
  },
  async 'a connection'() {
    const connection = await connect((await twoPartitions({ serve: true })).folder);
    onTestFinished(() => connection.close());
    return connection;
  },
};

describe.each(Object.keys(CLIENTS))('through %s', (kind) => {
  test('it sees its own writes, makes all or none, and ends', async () => {
    const store = await CLIENTS[kind]();
    const near = await store.bucket('near', { partition: 'a' });
    const far = await store.bucket('far', { partition: 'b' });
    await near.batch(['a', 'b', 'c'].map((key) => ({ type: 'put', key, value: key })));
    const large = new Random(1).bytes(600_000);
    let kept = near;
    const work = async (tx) => {
      kept = await tx.bucket('near');
      const bytes = Buffer.from('hello');
      await kept.put('bb', bytes, { metadata: { by: 'me' }, ttlMs: 60_000 });
      bytes.fill(0);
      expect([await kept.delete('a'), await kept.delete('a'), await kept.get('a')]).toEqual([true, false, undefined]);
      expect(String(await kept.get('bb', { start: 1, end: 2 }))).toBe('el');
      expect(await kept.getEntry('bb')).toMatchObject({ size: 5, version: 0, metadata: { by: 'me' } });
      expect(await kept.getEntry('c')).toEqual({ ...(await near.head('c')), value: Buffer.from('c') });
      expect(await keysOf(kept)).toEqual(['b', 'bb', 'c']);
      expect(await near.get('bb')).toBeUndefined();
      await (await tx.bucket('far')).put('large', Readable.from([large.subarray(0, 9), large.subarray(9)]));
      return 'receipt';
    };
    const failing = store.transaction((tx) => work(tx).then(() => Promise.reject(new Error('mine'))));
    await expect(failing).rejects.toThrow('mine');
    expect([await keysOf(near), await keysOf(far)]).toEqual([['a', 'b', 'c'], []]);

    expect(await store.transaction(work)).toBe('receipt');
    expect([await keysOf(near), String(await near.get('bb'))]).toEqual([['b', 'bb', 'c'], 'hello']);
    expect((await near.head('bb')).version).toBe((await far.head('large')).version);
    expect((await store.transaction(async (tx) => (await tx.bucket('far')).get('large'))).equals(large)).toBe(true);
    const late = [kept.get('b'), kept.put('b', ''), kept.delete('b'), kept.head('b'), keysOf(kept)];
    expect(await Promise.all(late.map(codeOfRejection))).toEqual(Array(5).fill('ECLOSED'));
  });

  test('no run sees a wrong total, and a scan gets through while transfers go on', async () => {
    const store = await CLIENTS[kind]();
    const accounts = await store.bucket('accounts', { spread: true });
    await times(70, (index) => accounts.put(`n${index}`, '100'));
    const random = new Random(2);
    let isScanning = true;
    const transfers = times(4, async () => {
      while (isScanning) {
        const [from, to] = [`n${random.below(70)}`, `n${random.below(70)}`];
        await store.transaction(async (tx) => {
          await add(tx, 'accounts', from, -7);
          await add(tx, 'accounts', to, 7);
        }, WRITTEN);
      }
    });
    const totals = [];
    for (let scan = 0; scan < 4; scan++) {
      await store.transaction(async (tx) => {
        const bucket = await tx.bucket('accounts');
        const keys = scan % 2 ? await keysOf(bucket) : Array.from({ length: 70 }, (_, index) => `n${index}`);
        let total = 0;
        for (const key of keys) total += Number(await bucket.get(key));
        totals.push(total);
      });
    }
    isScanning = false;
    await transfers;
    expect(totals).toEqual(Array(4).fill(7000));
  });

  test('write skew and phantoms are conflicts', async () => {
    const store = await CLIENTS[kind]();
    const rotas = [await store.bucket('r0', { partition: 'a' }), await store.bucket('r1', { partition: 'b' })];
    for (const rota of rotas) await rota.put('doctor', 'on call');
    await times(2, (index) =>
      store.transaction(async (tx) => {
        const other = await (await tx.bucket(`r${1 - index}`)).get('doctor');
        await sleep(5);
        if (other !== undefined) await (await tx.bucket(`r${index}`)).delete('doctor');
      }),
    );
    expect((await Promise.all(rotas.map((rota) => keysOf(rota)))).flat()).toEqual(['doctor']);

    const seats = await store.bucket('seats', { spread: true });
    await times(10, (index) =>
      store.transaction(async (tx) => {
        const bucket = await tx.bucket('seats');
        if ((await keysOf(bucket, { prefix: 'row/' })).length < 3) await bucket.put(`row/${index}`, '');
      }),
    );
    expect(await keysOf(seats)).toHaveLength(3);
  });
});

test('a listing gives what the bucket gives after the commit, for any range', async () => {
  const { store } = await twoPartitions();
  const random = new Random(3);
  const word = () => Array.from({ length: random.between(1, 4) }, () => random.pick(['a', 'b', '\0', 'é'])).join('');
  const key = () => (random.chance(0.1) ? 'a'.repeat(1023) + random.pick(['a', 'b']) : word());
  const bucket = await store.bucket('keys', { spread: 3 });
  await times(200, () => bucket.put(key(), '', WRITTEN));
  const itemsOf = async (source, options) =>
    (await collect(source.list(options))).map(({ key, prefix, size, value }) => [key, prefix, size, value]);
  for (let round = 0; round < 100; round++) {
    const options = { reverse: random.chance(0.5) };
    if (random.chance(0.4)) options.prefix = random.pick(['a', 'é', 'a'.repeat(1024)]);
    if (random.chance(0.5)) options.after = key();
    for (const bound of ['gt', 'gte', 'lt', 'lte']) if (random.chance(0.15)) options[bound] = key();
    if (random.chance(0.3)) options.delimiter = random.pick(['b', 'é']);
    if (random.chance(0.3)) options.values = true;
    if (random.chance(0.4)) options.limit = random.below(40);
    const listed = await store.transaction(async (tx) => {
      const own = await tx.bucket('keys');
      await times(10, () => (random.chance(0.5) ? own.put(key(), 'x') : own.delete(key())));
      return itemsOf(own, options);
    }, WRITTEN);
    expect(listed).toEqual(await itemsOf(bucket, options));
  }
});

test('each change to what was read makes it run again, and no other change does', async () => {
  const { store, fsp } = await twoPartitions();
  const bucket = await store.bucket('keys', { partition: 'a' });
  await store.bucket('elsewhere', { partition: 'b' });
  async function runsWith(read, meanwhile) {
    let runs = 0;
    await store.transaction(async (tx) => {
      await read(await tx.bucket('keys'));
      if (runs++ === 0) await meanwhile();
      await (await tx.bucket('keys')).put('~result', '');
    });
    return runs;
  }
  const get = (key) => (own) => own.get(key);
  const first = (own) => keysOf(own, { prefix: 'q/', limit: 1 });
  await bucket.batch(['k', 'q/2', 'q/4'].map((key) => ({ type: 'put', key, value: 'v' })));
  expect(await runsWith(get('k'), () => bucket.put('other', ''))).toBe(1);
  expect(await runsWith(get('k'), () => bucket.put('k', 'v', { ttlMs: 60_000 }))).toBe(2);
  expect(await runsWith(get('k'), () => fsp.appendFile(bucket.path('k'), 'more'))).toBe(2);
  expect(await runsWith(get('absent'), () => bucket.put('absent', ''))).toBe(2);
  expect(await runsWith(first, () => bucket.put('q/3', ''))).toBe(1);
  expect(await runsWith(first, () => bucket.put('q/1', ''))).toBe(2);
  expect(await runsWith(first, () => bucket.delete('q/1'))).toBe(2);

  for (const read of [get('brief'), keysOf, (own) => own.delete('brief')]) {
    await bucket.put('brief', '', { ttlMs: 300, ...WRITTEN });
    const wasThere = [];
    const reading = async (own) => {
      wasThere.push((await own.head('brief')) !== undefined);
      await read(own);
    };
    expect(await runsWith(reading, () => sleep(310))).toBe(wasThere[0] ? 2 : 1);
  }

  await (await store.bucket('elsewhere')).put('file', 'far');
  await fsp.rename('/elsewhere/file', bucket.path('remote'));
  expect(await store.locate(bucket.path('remote'))).toEqual({ partition: 'b' });
  expect(await runsWith(get('remote'), () => bucket.put('other', ''))).toBe(1);
  expect(await runsWith(get('remote'), () => fsp.appendFile(bucket.path('remote'), '!'))).toBe(2);
  await store.transaction(async (tx) => {
    const own = await tx.bucket('keys');
    await own.put('remote', `${await own.get('remote')}?`);
  });
  expect(String(await bucket.get('remote'))).toBe('far!?');
});

test.each([0, 100])(
  'after %i other reads, a read that does not fit the earlier ones is never handed out',
  async (padding) => {
    const { store } = await twoPartitions();
    const bucket = await store.bucket('pair', { spread: true });
    const set = (value) =>
      bucket.batch(['x', 'y'].map((key) => (value ? { type: 'put', key, value } : { type: 'delete', key })));
    for (const [before, after] of [
      ['1', '2'],
      ['1', undefined],
      [undefined, '2'],
    ]) {
      await set(before);
      const seen = [];
      let runs = 0;
      await store.transaction(async (tx) => {
        const own = await tx.bucket('pair');
        const x = await own.get('x');
        for (let index = 0; index < padding; index++) await own.get(`padding ${index}`);
        if (runs++ === 0) await set(after);
        // Even a function that swallows the conflict runs again.
        await own.get('y').then(
          (y) => seen.push([x?.toString(), y?.toString()]),
          () => undefined,
        );
      });
      expect(seen).toEqual([[after, after]]);
    }
  },
);

test('retries, conditions, signals and bad arguments', async () => {
  const { store } = await temporaryStore();
  const bucket = await store.bucket('keys');
  let runs = 0;
  const spoilt = async (tx) => {
    await add(tx, 'keys', 'k', 1);
    await bucket.put('k', String(100 + runs++), WRITTEN);
  };
  const error = await store.transaction(spoilt, { retries: 2 }).catch((thrown) => thrown);
  const { version } = await bucket.head('k');
  expect([runs, { ...error }]).toEqual([3, { code: 'ECONFLICT', bucket: 'keys', key: 'k', currentVersion: version }]);

  runs = 0;
  const conditional = (options) => async (tx) => (await tx.bucket('keys')).put('k', String(runs++), options);
  await expect(store.transaction(conditional({ ifAbsent: true }))).rejects.toMatchObject({ currentVersion: version });
  await store.transaction(conditional({ ifVersion: version }));
  expect(String(await bucket.get('k'))).toBe('1');

  const controller = new AbortController();
  const stalled = async (tx) => {
    await add(tx, 'keys', 'k', 1);
    controller.abort();
    await new Promise(() => undefined);
  };
  expect(await codeOfRejection(store.transaction(stalled, { signal: controller.signal }))).toBe('ABORT_ERR');
  expect(String(await bucket.get('k'))).toBe('1');

  const bad = [
    store.transaction('text'),
    store.transaction(stalled, { retries: -1 }),
    store.transaction(stalled, { retry: 1 }),
    store.transaction(stalled, { durability: 'soon' }),
    store.transaction(conditional({ durability: 'written' })),
    store.transaction(async (tx) => (await tx.bucket('keys')).put('k', 7)),
    store.transaction(async (tx) => (await tx.bucket('keys')).get('')),
    store.transaction((tx) => tx.bucket('a/b')),
  ];
  expect(await Promise.all(bad.map(codeOfRejection))).toEqual(Array(8).fill('EINVAL'));
});

test('its buckets take encodings', async () => {
  const { store } = await temporaryStore();
  await (await store.bucket('keys')).put('raw', '{');
  await store.transaction(async (tx) => {
    const json = await tx.bucket('keys', { encoding: 'json' });
    await json.put('k', { n: 'one' });
    await json.put('text', 'two');
    expect([await json.get('k'), (await json.getEntry('text')).value]).toEqual([{ n: 'one' }, 'two']);
    expect(await collect(json.list({ gt: 'raw', values: true }))).toMatchObject([{ value: 'two' }]);
    expect(await (await tx.bucket('keys', { encoding: 'utf8' })).get('text')).toBe('"two"');
    const refused = [json.get('raw'), json.get('k', { end: 1 }), json.put('k', undefined)];
    expect(await Promise.all(refused.map(codeOfRejection))).toEqual(['EDECODE', 'EINVAL', 'EINVAL']);
  });
  expect(String(await (await store.bucket('keys')).get('k'))).toBe('{"n":"one"}');
});

test('calls that the function does not wait for count, in their order', async () => {
  const { store } = await temporaryStore();
  const bucket = await store.bucket('keys');
  await bucket.batch(['a', 'b'].map((key) => ({ type: 'put', key, value: 'old' })));
  await store.transaction(async (tx) => {
    const own = await tx.bucket('keys');
    own.delete('a');
    own.put('a', 'new');
    own.put('b', Readable.from(['new']));
    own.delete('b');
  });
  expect([String(await bucket.get('a')), await bucket.get('b')]).toEqual(['new', undefined]);
});

test('past a limit the call is refused at once, and nothing commits even if the function goes on', async () => {
  const { store } = await temporaryStore();
  const piece = Buffer.alloc(16 * MIB);
  const limits = [
    [10_000, (own, index) => own.put(`k${index}`, '')],
    [4, (own, index) => own.put(`k${index}`, piece)],
    [16_384, (own, index) => own.head(String(index).padEnd(1024))],
  ];
  for (const [allowed, call] of limits) {
    let made = 0;
    const greedy = async (tx) => {
      const own = await tx.bucket('keys');
      while ((await codeOfRejection(call(own, made))) === 'no error') made++;
    };
    expect([await codeOfRejection(store.transaction(greedy)), made]).toEqual(['E2BIG', allowed]);
  }
  expect(await keysOf(await store.bucket('keys'))).toEqual([]);
});

test('one transaction that cannot commit fails none that ended with it', async () => {
  const { store, fsp } = await temporaryStore();
  const bucket = await store.bucket('keys');
  await fsp.mkdir(bucket.path('1'));
  const putting = (index) => store.transaction(async (tx) => (await tx.bucket('keys')).put(String(index), ''));
  await putting(9);
  expect(await times(3, (index) => codeOfRejection(putting(index)))).toEqual(['no error', 'EISDIR', 'no error']);
});

test('a bucket that is made anew is found anew, and a read-only store only reads', async () => {
  const { store, folder, fsp } = await twoPartitions();
  for (let round = 0; round < 2; round++) {
    await fsp.rm('/keys', { recursive: true, force: true });
    await store.bucket('keys', { spread: true });
    await store.transaction((tx) => add(tx, 'keys', 'k', 1));
  }
  await store.close();
  expect(await codeOfRejection(store.transaction(() => 1))).toBe('ECLOSED');
  const { store: reader } = await temporaryStore({ readOnly: true }, folder);
  expect(await reader.transaction(async (tx) => keysOf(await tx.bucket('keys')))).toEqual(['k']);
  expect(await codeOfRejection(reader.transaction((tx) => add(tx, 'keys', 'k', 1)))).toBe('EROFS');
  expect(String(await (await reader.bucket('keys')).get('k'))).toBe('1');
});

test('a hot key counts every transaction of many callers, a thread and a slow process', async () => {
  const { store, folder } = await twoPartitions({ serve: true });
  const bucket = await store.bucket('hot', { partition: 'a' });
  await store.bucket('log', { partition: 'b' });
  const count = (pauseMs) => `store.transaction(async (tx) => {
    const hot = await tx.bucket('hot');
    const had = Number((await hot.get('n')) ?? 0);
    await new Promise((resolve) => setTimeout(resolve, ${pauseMs}));
    await hot.put('n', String(had + 1));
    await (await tx.bucket('log')).put(String(had), '');
  })`;
  const thread = new Worker(
    `import(${JSON.stringify(LIBRARY_URL)}).then(async ({ connect }) => {
      const store = await connect(require('node:worker_threads').workerData);
      for (let i = 0; i < 10; i++) await ${count(0)};
    })`,
    { eval: true, workerData: store.share() },
  );
  const others = Promise.all([
    new Promise((resolve, reject) => thread.on('exit', resolve).on('error', reject)),
    scriptResult(
      folder,
      `const store = await connect(folder); for (let i = 0; i < 3; i++) await ${count(30)}; console.log(0);`,
    ),
  ]);
  let [isOver, counted] = [false, 13];
  const callers = times(8, async () => {
    for (; !isOver; counted++) await store.transaction((tx) => add(tx, 'hot', 'n', 1), WRITTEN);
  });
  await others.finally(() => {
    isOver = true;
  });
  await callers;
  // More callers than there are retries.
  await times(120, () => store.transaction((tx) => add(tx, 'hot', 'n', 1), WRITTEN));
  expect(Number(await bucket.get('n'))).toBe(counted + 120);
  expect(await keysOf(await store.bucket('log'))).toHaveLength(13);
});

test('a function that stalls holds up no plain write, and other transactions only for a while', async () => {
  const { store } = await temporaryStore();
  const bucket = await store.bucket('keys');
  let runs = 0;
  await store.transaction(async (tx) => {
    await add(tx, 'keys', 'k', 1000);
    if (++runs <= 4) await bucket.put('k', '0');
    else if (runs === 5) await times(3, () => store.transaction((other) => add(other, 'keys', 'k', 1)));
  });
  expect(String(await bucket.get('k'))).toBe('1003');
});
