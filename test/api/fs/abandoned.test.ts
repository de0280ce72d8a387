/** What nobody closes is freed once nothing can reach it. */
import { once } from 'node:events';
import { Writable } from 'node:stream';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { codeOf, sharedStore } from './support.js';

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');
const shared = sharedStore();

function afterCollection(observe) {
  return expect.poll(() => collect() ?? observe(), { timeout: 10_000 });
}

const stateOf = (fd) => codeOf(() => shared.fs.fstatSync(fd));

test('a dropped stream or handle closes its file, unless the descriptor is the caller’s', async () => {
  const { fs, fsp } = shared;
  fs.writeFileSync('/f', Buffer.alloc(1 << 20));
  async function abandon(stream) {
    const [fd] = stream.pending ? await once(stream, 'open') : [stream.fd];
    if (stream.readable) stream.pipe(new Writable({ write() {} }));
    return fd;
  }
  const kept = [
    await abandon(fs.createReadStream('/f', { autoClose: false })),
    await abandon(fs.createReadStream('', { fd: fs.openSync('/f') })),
  ];
  const freed = [
    await abandon(fs.createReadStream('/f')),
    await abandon(fs.createWriteStream('/g')),
    await fsp.open('/f').then((handle) => abandon(handle.createReadStream())),
    await fsp.open('/f').then((handle) => handle.fd),
  ];
  await afterCollection(() => freed.map(stateOf)).toEqual(Array(4).fill('EBADF'));
  for (const fd of kept) fs.closeSync(fd);
});

test('a watcher that nobody can hear ends, and one with a listener goes on', async () => {
  const { fs, fsp, store } = shared;
  const controller = new AbortController();
  const heard = [];
  async function abandon() {
    fs.watch('/');
    fs.watch('/', () => {}).removeAllListeners();
    const events = fsp.watch('/');
    const first = events.next();
    await new Promise(setImmediate);
    fs.mkdirSync('/first');
    await first;
  }
  await abandon();
  await afterCollection(() => store.session.watched).toBe(false);

  fs.watch('/', { signal: controller.signal }, (_, name) => heard.push(name));
  const waiting = fsp.watch('/', { signal: controller.signal }).next();
  await new Promise(setImmediate);
  collect();
  await new Promise((resolve) => setTimeout(resolve, 20));
  fs.mkdirSync('/second');
  expect((await waiting).value.filename).toBe('second');
  await expect.poll(() => heard).toEqual(['second']);
  controller.abort();
});
