import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { MIB, smallPartitions, temporaryFolder, temporaryStore } from '../../support.js';
import { bladefs } from '../run.js';

describe('bladefs profile', () => {
  it('measures a closed store without harming it, and with --apply stores what admission then uses', async () => {
    const partitions = [...smallPartitions(['real']), ...smallPartitions(['slow'], { model: 'hdd' })];
    const { store, folder, fsp } = await temporaryStore({ partitions });
    const content = randomBytes(MIB);
    await fsp.writeFile('/kept', content);
    await fsp.mkdir('/real', { partition: 'real' });
    expect(await bladefs(['profile', folder])).toMatchObject({ code: 1, stderr: expect.stringMatching(/ELOCKED/) });
    await store.close();

    const manifest = () => readFileSync(join(folder, 'bladefs.json'), 'utf8');
    const before = { files: readdirSync(folder), manifest: manifest() };
    const proposed = await bladefs(['profile', folder, '--scratch', '4MiB']);
    expect(proposed.stdout).toMatch(/The modelled hdd, under slow.*Seeks cost, so.*--apply stores them/s);
    expect({ files: readdirSync(folder), manifest: manifest() }).toEqual(before);

    const report = JSON.parse((await bladefs(['profile', folder, '--scratch', '4MiB', '--apply', '--json'])).stdout);
    const stored = JSON.parse(manifest()).store;
    expect(stored.tiers).toEqual(report.tiers);
    expect(stored.partitions.map(({ profile }) => profile)).toEqual([report.profiles.real, report.profiles.slow]);

    const reopened = await temporaryStore({}, folder);
    expect((await reopened.fsp.readFile('/kept')).equals(content)).toBe(true);
    const io = { class: 'reserved', bytesPerSecond: '1000GiB', deadlineMs: 60_000 };
    const refusal = await reopened.store.view({ root: '/real', io }).catch((error) => error);
    const { readBytesPerSecond, writeBytesPerSecond } = report.profiles.real;
    expect(refusal.freeBytesPerSecond / Math.min(readBytesPerSecond, writeBytesPerSecond)).toBeCloseTo(0.85, 1);
  });

  it('refuses a folder without a store, and too small a scratch file', async () => {
    const folder = temporaryFolder();
    expect(await bladefs(['profile', folder])).toMatchObject({ code: 1, stderr: expect.stringMatching(/no store/) });
    expect((await bladefs(['profile', folder, '--scratch', '1KiB'])).code).toBe(2);
  });
});

describe('bladefs trace', () => {
  it('sums up a recorded trace and draws it, with names as text', async () => {
    const { store, folder } = await temporaryStore();
    const bucket = await (await store.view({ name: '<b>tenant' })).bucket('b');
    const recording = await store.trace();
    for (let i = 0; i < 3; i++) await bucket.put('key', randomBytes(4096));
    const [file, page] = [join(folder, 'trace.json'), join(folder, 'trace.html')];
    writeFileSync(file, JSON.stringify(await recording.stop()));
    expect((await bladefs(['trace', file, '--html', page])).stdout).toMatch(/^<b>tenant +3 /m);
    expect(readFileSync(page, 'utf8')).toContain('Reads and writes on partition a');
    expect(readFileSync(page, 'utf8')).not.toContain('<b>tenant');
  });

  it('records a store that another process serves', async () => {
    const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a']), serve: true });
    const bucket = await (await store.view({ name: 'tenant' })).bucket('b');
    let result: Awaited<ReturnType<typeof bladefs>> | undefined;
    bladefs(['trace', folder, '--for', '500ms', '--json']).then((ended) => {
      result = ended;
    });
    while (result === undefined) await bucket.put('key', 'value');
    const { events } = JSON.parse(result.stdout);
    expect(events).toContainEqual(expect.objectContaining({ kind: 'sync', stream: 'tenant', partition: 'a' }));
  });

  it('refuses what is no trace, and a store that nobody serves', async () => {
    const { store, folder } = await temporaryStore();
    await store.close();
    writeFileSync(join(folder, 'text'), 'words');
    for (const [source, message] of [
      ['text', /not an I\/O trace/],
      ['bladefs.json', /not an I\/O trace/],
      ['.', /no process serves/],
    ] as const) {
      expect(await bladefs(['trace', join(folder, source)])).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(message),
      });
    }
  });
});
