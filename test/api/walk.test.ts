import { createHash, randomBytes } from 'node:crypto';
import type { WalkEntry } from 'bladefs';
import { describe, expect, it } from 'vitest';
import { collect, MIB, smallPartitions, temporaryStore } from '../support.js';

const ORDERS = ['name', 'disk'] as const;
const digest = (bytes: Uint8Array): string => createHash('sha1').update(bytes).digest('hex');

const newStore = async (names = ['a', 'b']) => (await temporaryStore({ partitions: smallPartitions(names) })).store;
const joined = async (entry: WalkEntry): Promise<Buffer> => Buffer.concat(await collect(entry.chunks()));

describe('walk', () => {
  it('goes depth first in byte order, and follows no link below its path', async () => {
    const store = await newStore();
    const fs = store.fs.promises;
    await fs.mkdir('/a/b', { recursive: true });
    await fs.mkdir('/c');
    await fs.writeFile('/a/b/é', 'x', { mode: 0o600 });
    await fs.writeFile('/a/b.txt', Buffer.alloc(5000));
    await fs.link('/a/b.txt', '/c/hard');
    await fs.symlink('../a', '/c/soft');
    const entries = await collect(store.walk('/'));
    expect(entries.map(({ path, type }) => `${type} ${path}`)).toEqual([
      'directory /',
      'directory /a',
      'directory /a/b',
      'file /a/b/é',
      'file /a/b.txt',
      'directory /c',
      'file /c/hard',
      'symlink /c/soft',
    ]);
    const { ino, mtimeMs } = await fs.stat('/a/b.txt');
    expect(entries[3]).toMatchObject({ size: 1, mode: 0o600, allocatedBytes: 0 });
    expect(entries[6]).toMatchObject({ size: 5000, allocatedBytes: 8192, nlink: 2, ino, mtimeMs });
    expect(entries[7].target).toBe('../a');
    expect((await collect(store.walk('/c/soft/b'))).map(({ path }) => path)).toEqual(['/a/b', '/a/b/é']);
    expect((await collect(store.walk('/a/b.txt'))).map(({ path }) => path)).toEqual(['/a/b.txt']);
    const view = await store.view({ root: '/a/b' });
    expect((await collect(view.walk('/..'))).map(({ path }) => path)).toEqual(['/', '/é']);
  });

  it.each(ORDERS)('gives every byte of every file once, in %s order', async (order) => {
    const store = await newStore();
    const sizes = [0, 1, 1400, 1401, 70_000, 300_000, MIB, MIB + 1, 3 * MIB + 5];
    const expected = new Map<string, string>();
    for (const dir of ['/p', '/q']) {
      await store.fs.promises.mkdir(dir);
      for (let i = 0; i < 300; i++) {
        const bytes = randomBytes(sizes[i] ?? i * 20);
        expected.set(`${dir}/${(i * 7919) % 1000}`, digest(bytes));
        await store.fs.promises.writeFile(`${dir}/${(i * 7919) % 1000}`, bytes);
      }
    }
    const found: [string, string][] = [];
    for await (const entry of store.walk('/', { order })) {
      if (entry.type === 'file') found.push([entry.path, digest(await (entry.ino % 3 ? entry.read() : joined(entry)))]);
    }
    expect(found.length).toBe(expected.size);
    expect(new Map(found)).toEqual(expected);
  });

  it('gives directories first, then each partition’s files as they lie, the partitions side by side', async () => {
    const store = await newStore();
    const fs = store.fs.promises;
    const written = ['m', 'z', 'a', 'k'];
    for (const dir of ['/p', '/q']) {
      await fs.mkdir(dir);
      for (const name of written) await fs.writeFile(`${dir}/${name}`, randomBytes(8192), { flush: true });
    }
    const paths = (await collect(store.walk('/', { order: 'disk' }))).map(({ path }) => path);
    expect(paths.slice(0, 3)).toEqual(['/', '/p', '/q']);
    expect(paths.slice(3).map((path) => path.slice(3))).toEqual(written.flatMap((name) => [name, name]));
  });

  it('reads no content until it is asked for some', async () => {
    const store = await newStore(['a']);
    for (let i = 0; i < 8; i++) await store.fs.promises.writeFile(`/${i}`, randomBytes(300_000));
    const readBytes = async () => (await store.stats()).partitions[0].device!.readBytes;
    const before = await readBytes();
    await collect(store.walk('/', { order: 'disk' }));
    expect(await readBytes()).toBe(before);
  });

  it.each(ORDERS)('keeps up with files that change after they were listed, in %s order', async (order) => {
    const store = await newStore();
    const bucket = await store.bucket('b');
    for (const key of ['gone', 'large', 'large-gone', 'replaced'])
      await bucket.put(key, randomBytes(key.startsWith('large') ? 2 * MIB : 5000));
    const [large, replaced] = [randomBytes(3 * MIB), randomBytes(400_000)];
    const outcomes: Record<string, string> = {};
    let changed = false;
    for await (const entry of store.walk('/b', { order })) {
      if (entry.type !== 'file') continue;
      if (!changed) {
        changed = true;
        await Promise.all([bucket.delete('gone'), bucket.put('replaced', replaced)]);
      }
      if (entry.path === '/b/large') {
        const chunks = entry.chunks();
        const first = (await chunks.next()).value;
        const before = await bucket.get('large');
        await bucket.put('large', large);
        expect(digest(Buffer.concat([first, ...(await collect(chunks))]))).toBe(digest(before!));
      }
      if (entry.path === '/b/large-gone') await bucket.delete('large-gone');
      outcomes[entry.path] = await entry.read().then(digest, (error) => error.code);
    }
    expect(outcomes).toEqual({
      '/b/gone': 'ENOENT',
      '/b/large': digest(large),
      '/b/large-gone': 'ENOENT',
      '/b/replaced': digest(replaced),
    });
  });

  it('keeps names that are not UTF-8, and escapes keys as the file system does', async () => {
    const store = await newStore();
    await (await store.bucket('b')).put('x/y', 'value');
    await store.fs.promises.writeFile(Buffer.from('/\xff', 'latin1'), '');
    const [, , key, raw] = await collect(store.walk());
    expect([key.path, String(await key.read())]).toEqual(['/b/x%2Fy', 'value']);
    expect([...raw.pathBytes]).toEqual([0x2f, 0xff]);
  });

  it('refuses bad arguments, and reading what is not a file', async () => {
    const store = await newStore();
    await expect(collect(store.walk('/none'))).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(collect(store.walk('/', { order: 'size' as never }))).rejects.toThrow(/'name' or 'disk'/);
    await expect(collect(store.walk('/', { oder: 'disk' } as never))).rejects.toThrow(/did you mean 'order'/);
    await expect((await collect(store.walk()))[0].read()).rejects.toMatchObject({ code: 'EISDIR' });
  });
});
