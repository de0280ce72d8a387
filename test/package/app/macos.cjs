/**
 * Loaded first on every thread, this makes Linux pass for macOS. It offers only macOS's functions, with their numbers
 * and layouts, and makes them out of Linux's. The file $CALLS lists the syncs and holes, and whatever a Mac would lack.
 * If the file $CALLS.fail exists, F_FULLFSYNC fails with the error that it names.
 */
const fs = require('node:fs');
const { errno } = require('node:os').constants;
const koffi = require('koffi');

const { appendFileSync, existsSync, readFileSync } = fs;
const note = (call) => appendFileSync(process.env.CALLS, `${call}\n`);
const libc = koffi.load(null);
const fsync = libc.func('int fsync(int fd)');
const fallocate = libc.func('int fallocate(int fd, int mode, int64_t offset, int64_t length)');
const connect = libc.func('int connect(int fd, const void *address, unsigned int length)');
const socket = libc.func('int socket(int domain, int type, int protocol)');

function fail(name) {
  koffi.errno(errno[name]);
  return -1;
}

function fcntl(isVariadic, fd, command, type, argument) {
  if (command === 51) {
    note('F_FULLFSYNC');
    const failure = `${process.env.CALLS}.fail`;
    return existsSync(failure) ? fail(readFileSync(failure, 'utf8')) : fsync(fd);
  }
  if (command !== 99 || !isVariadic || type !== 'void *' || argument.byteLength !== 24) return fail('EINVAL');
  note('F_PUNCHHOLE');
  const [flags, offset, length] = new BigInt64Array(argument.buffer, argument.byteOffset, 3);
  return flags !== 0n || offset % 4096n || length % 4096n ? fail('EINVAL') : fallocate(fd, 3, offset, length);
}

const OWN = {
  fsync(fd) {
    note('fsync');
    return fsync(fd);
  },
  pthread_self: libc.func('int gettid()'),
  pthread_mach_thread_np: (thread) => thread,
  pthread_from_mach_thread_np: (port) => (existsSync(`/proc/self/task/${port}`) ? port : 0),
  socket: (domain, type, protocol) => (type === 1 ? socket(domain, type, protocol) : fail('EPROTOTYPE')),
  connect(fd, address, length) {
    if (address[0] !== length || address[1] !== 1 || length > 106) return fail('EINVAL');
    return connect(fd, Buffer.concat([Buffer.from([1, 0]), address.subarray(2)]), length);
  },
};

function func(prototype) {
  const [, name] = /(\w+)\(/.exec(prototype);
  if (['flock', 'sched_yield', 'poll', 'close'].includes(name)) return libc.func(prototype);
  const call = name === 'fcntl' ? fcntl.bind(null, prototype.includes('...')) : OWN[name];
  if (call === undefined) {
    note(`no function ${name}`);
    throw new Error(`Cannot find function '${name}' in shared library`);
  }
  const async = (...values) => setImmediate(values.pop(), null, call(...values));
  return Object.assign((...values) => call(...values), { async });
}
require.cache[require.resolve('koffi')].exports = { ...koffi, load: () => ({ func }) };

for (const name of Object.keys(fs).filter((name) => name.endsWith('Sync'))) {
  const real = fs[name];
  fs[name] = Object.assign((first, ...rest) => {
    if (/^f(data)?syncSync$/.test(name)) note(name);
    if (typeof first === 'string' && /^\/(proc|sys)\//.test(first)) note(`no file ${first}`);
    return real(first, ...rest);
  }, real);
}
require('node:module').syncBuiltinESMExports();
Object.defineProperty(process, 'platform', { value: 'darwin' });
