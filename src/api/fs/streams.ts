/** Node's own file streams, given the store's calls in place of the host's. */
import { ReadStream as NodeReadStream, WriteStream as NodeWriteStream } from 'node:fs';
import { coded } from '../../base/errors.js';
import { type Callback, optionsArgument } from './arguments.js';
import type { Context } from './context.js';
import { close } from './file-calls.js';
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

const abandoned = new FinalizationRegistry<{ context: Context; fd: number }>(({ context, fd }) => {
  context.promise(close, [fd]).catch(() => undefined);
});

/** A stream that is dropped before its end, as when its pipe breaks, would keep an unlinked file's space for good. */
function closeWhenCollected(prototype: Stream, context: Context): void {
  const { _construct: construct, _destroy: destroy } = prototype;
  type Opening = Stream & { fd: number | null; autoClose: boolean };
  prototype._construct = function (this: Opening, done) {
    // A descriptor that the caller gave, or will close, is the caller's.
    const opensItself = this.fd === null;
    construct!.call(this, (error) => {
      const { fd } = this;
      if (opensItself && this.autoClose && fd !== null && context.handles.find(fd) !== undefined) {
        abandoned.register(this, { context, fd }, this);
      }
      done(error);
    });
  };
  prototype._destroy = function (this: Stream, error, done) {
    abandoned.unregister(this);
    destroy.call(this, error, done);
  };
}

/** A function and not a class, like Node's, because graceful-fs applies it to objects of its own. */
function streamConstructor<S extends Stream>(
  base: { prototype: S; name: string },
  context: Context,
  fs: object,
): StreamConstructor<S> {
  const initialise = base as unknown as (this: S, path: unknown, options: unknown) => void;
  function StoreStream(this: S | undefined, path: unknown, optionsGiven: unknown): S {
    const self = this instanceof StoreStream ? (this as S) : (Object.create(StoreStream.prototype) as S);
    const options = optionsArgument(optionsGiven);
    // Options may be inherited, as Node allows.
    const own: Record<string, unknown> = {};
    for (const name in options) own[name] = options[name];
    const { fd } = own;
    if (fd instanceof FileHandle) {
      if (own.fs) throw coded('ERR_METHOD_NOT_IMPLEMENTED', 'The FileHandle with fs method is not implemented');
      initialise.call(self, path, { ...own, fd: fd.fd, fs: callsOn(fd) });
      fd.once('close', () => self.close());
    } else initialise.call(self, path, { ...own, fs: own.fs ?? fs });
    return self;
  }
  Object.setPrototypeOf(StoreStream.prototype, base.prototype);
  Object.setPrototypeOf(StoreStream, base);
  closeWhenCollected(StoreStream.prototype, context);
  return Object.defineProperty(StoreStream, 'name', { value: base.name }) as unknown as StreamConstructor<S>;
}

export function streamsOn(context: Context, fs: object): Streams & Record<string, unknown> {
  const ReadStream = streamConstructor(NodeReadStream, context, fs);
  const WriteStream = streamConstructor(NodeWriteStream, context, fs);
  // Programs replace the two classes, and call these with `new`, which an arrow function would refuse.
  const classes = fs as { ReadStream: typeof ReadStream; WriteStream: typeof WriteStream };
  function createReadStream(path: unknown, options: unknown): NodeReadStream {
    return new classes.ReadStream(path, options);
  }
  function createWriteStream(path: unknown, options: unknown): NodeWriteStream {
    return new classes.WriteStream(path, options);
  }
  return {
    ReadStream,
    WriteStream,
    FileReadStream: ReadStream,
    FileWriteStream: WriteStream,
    createReadStream,
    createWriteStream,
  };
}
