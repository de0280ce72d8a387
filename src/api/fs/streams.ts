/** Node's own file streams, given the store's calls in place of the host's. */
import { ReadStream as NodeReadStream, WriteStream as NodeWriteStream } from 'node:fs';
import { type Callback, optionsArgument } from './arguments.js';
import { FileHandle, type Streams } from './file-handle.js';
import { deliver } from './forms.js';

type Stream = NodeReadStream | NodeWriteStream;
type StreamConstructor<S extends Stream> = new (path: unknown, options: unknown) => S;

/** What a stream on a handle uses. Going through the handle keeps it alive, and its `close` waits for the stream's call. */
function callsOn(handle: FileHandle): object {
  return {
    read: (_: number, buffer: Buffer, offset: number, length: number, position: unknown, done: Callback) =>
      deliver(done, handle.read(buffer, offset, length, position), ({ bytesRead }) => [bytesRead, buffer]),
    write: (_: number, buffer: Buffer, offset: number, length: number, position: unknown, done: Callback) =>
      deliver(done, handle.write(buffer, offset, length, position), ({ bytesWritten }) => [bytesWritten, buffer]),
    writev: (_: number, buffers: Buffer[], position: unknown, done: Callback) =>
      deliver(done, handle.writev(buffers, position), ({ bytesWritten }) => [bytesWritten, buffers]),
    fsync: (_: number, done: Callback) => deliver(done, handle.sync()),
    close: (_: number, done: Callback) => deliver(done, handle.close()),
  };
}

/** A function and not a class, like Node's, because graceful-fs applies it to objects of its own. */
function streamConstructor<S extends Stream>(base: { prototype: S; name: string }, fs: object): StreamConstructor<S> {
  const initialise = base as unknown as (this: S, path: unknown, options: unknown) => void;
  function StoreStream(this: S | undefined, path: unknown, optionsGiven: unknown): S {
    const self = this instanceof StoreStream ? (this as S) : (Object.create(StoreStream.prototype) as S);
    const options = optionsArgument(optionsGiven);
    // Options may be inherited, as Node allows.
    const own: Record<string, unknown> = {};
    for (const name in options) own[name] = options[name];
    const { fd } = own;
    if (fd instanceof FileHandle) {
      initialise.call(self, path, { ...own, fd: fd.fd, fs: callsOn(fd) });
      fd.once('close', () => self.close());
    } else initialise.call(self, path, { ...own, fs: own.fs ?? fs });
    return self;
  }
  Object.setPrototypeOf(StoreStream.prototype, base.prototype);
  Object.setPrototypeOf(StoreStream, base);
  return Object.defineProperty(StoreStream, 'name', { value: base.name }) as unknown as StreamConstructor<S>;
}

export function streamsOn(fs: object): Streams & Record<string, unknown> {
  const ReadStream = streamConstructor(NodeReadStream, fs);
  const WriteStream = streamConstructor(NodeWriteStream, fs);
  return {
    ReadStream,
    WriteStream,
    FileReadStream: ReadStream,
    FileWriteStream: WriteStream,
    createReadStream: (path, options) => new ReadStream(path, options),
    createWriteStream: (path, options) => new WriteStream(path, options),
  };
}
