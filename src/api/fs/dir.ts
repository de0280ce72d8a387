/** Directory entries: all at once for `readdir`, one at a time for `opendir`. */
import { constants, Dirent } from 'node:fs';
import { posix } from 'node:path';
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import { Listing, type ListingPage } from '../../vfs/listing.js';
import { Queue } from '../../vfs/ordering.js';
import type { Session } from '../../vfs/session.js';
import {
  booleanArgument,
  encodeName,
  functionArgument,
  integerArgument,
  MAX_UINT32,
  type Options,
  optionsArgument,
  pathArgument,
} from './arguments.js';
import { type Context, mapped } from './context.js';
import { deliver } from './forms.js';

const { UV_DIRENT_UNKNOWN, UV_DIRENT_FILE, UV_DIRENT_DIR, UV_DIRENT_LINK } = constants as Record<string, number>;
const DIRENT_TYPES = {
  [Kind.none]: UV_DIRENT_UNKNOWN,
  [Kind.file]: UV_DIRENT_FILE,
  [Kind.directory]: UV_DIRENT_DIR,
  [Kind.symlink]: UV_DIRENT_LINK,
};
const NodeDirent = Dirent as unknown as new (name: string | Buffer, type: number, parentPath: unknown) => Dirent;

export function direntOf(name: string | Buffer, kind: Kind, parentPath: unknown): Dirent {
  return new NodeDirent(name, DIRENT_TYPES[kind], parentPath);
}

/** Node hands a Buffer path back as it came. */
function shownPath(given: unknown, path: ByteString): string {
  return (ArrayBuffer.isView(given) ? given : fromByteString(path)) as string;
}

function direntsOf({ below, entries }: ListingPage, given: unknown, path: ByteString, options: Options): Dirent[] {
  const parentPath = below === '' ? shownPath(given, path) : fromByteString(posix.join(path, below));
  return entries.map(({ name, kind }) => direntOf(encodeName(name, options.encoding), kind, parentPath));
}

function namesOf({ below, entries }: ListingPage, options: Options): Array<string | Buffer> {
  return entries.map(({ name }) => encodeName(below === '' ? name : `${below}/${name}`, options.encoding));
}

export function readdir(context: Context, given: unknown, optionsGiven?: unknown): Op<unknown[]> {
  const options = optionsArgument(optionsGiven);
  const path = pathArgument(given);
  booleanArgument(options.recursive ?? false, 'options.recursive');
  return context.as('scandir', collect(context.session, given, path, options), path);
}

function* collect(session: Session, given: unknown, path: ByteString, options: Options): Op<unknown[]> {
  const { recursive, withFileTypes } = options;
  const listing = yield* Listing.open(session, path, { recursive: Boolean(recursive), followLinks: !withFileTypes });
  const all: unknown[] = [];
  for (let page = yield* listing.next(); page !== undefined; page = yield* listing.next()) {
    all.push(...(withFileTypes ? direntsOf(page, given, path, options) : namesOf(page, options)));
    yield* session.pause();
  }
  return all;
}

export function opendir(context: Context, given: unknown, optionsGiven?: unknown): Op<Dir> {
  const path = pathArgument(given);
  const options = optionsArgument(optionsGiven);
  if (options.bufferSize !== undefined) integerArgument(options.bufferSize, 'options.bufferSize', 1, MAX_UINT32);
  const opening = Listing.open(context.session, path, { recursive: Boolean(options.recursive) });
  const toDirents = (page: ListingPage) => direntsOf(page, given, path, options);
  return mapped(
    context.as('opendir', opening, path),
    (listing) => new Dir(context, shownPath(given, path), listing, toDirents),
  );
}

export class Dir {
  readonly #context: Context;
  readonly #path: string;
  readonly #listing: Listing;
  readonly #toDirents: (page: ListingPage) => Dirent[];
  readonly #reads = new Queue();
  /** In reverse, so that the next is the last. */
  #buffered: Dirent[] = [];
  #closed = false;

  constructor(context: Context, path: string, listing: Listing, toDirents: (page: ListingPage) => Dirent[]) {
    this.#context = context;
    this.#path = path;
    this.#listing = listing;
    this.#toDirents = toDirents;
  }

  get path(): string {
    return this.#path;
  }

  read(callback?: unknown): Promise<Dirent | null> | undefined {
    this.#checkOpen();
    return this.#answer(async () => this.#readBuffered() ?? this.#context.promise(() => this.#read(), []), callback);
  }

  readSync(): Dirent | null {
    this.#checkOpen();
    return this.#readBuffered() ?? this.#context.runSync(this.#read());
  }

  close(callback?: unknown): Promise<void> | undefined {
    return this.#answer(async () => this.closeSync(), callback);
  }

  closeSync(): void {
    this.#checkOpen();
    this.#closed = true;
  }

  async *entries(): AsyncGenerator<Dirent> {
    try {
      for (let entry = await this.read(); entry; entry = await this.read()) yield entry;
    } finally {
      this.#closed = true;
    }
  }

  [Symbol.asyncIterator](): AsyncGenerator<Dirent> {
    return this.entries();
  }

  [Symbol.dispose](): void {
    this.#closed = true;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#closed = true;
  }

  #checkOpen(): void {
    if (this.#closed) throw coded('ERR_DIR_CLOSED', 'Directory handle was closed');
  }

  #answer<T>(start: () => Promise<T>, callback: unknown): Promise<T> | undefined {
    if (callback === undefined) return start();
    deliver(functionArgument(callback, 'callback'), start());
    return undefined;
  }

  #readBuffered(): Dirent | undefined {
    return this.#reads.isBusy || !this.#context.session.isOpen ? undefined : this.#buffered.pop();
  }

  #read(): Op<Dirent | null> {
    return this.#context.as('readdir', this.#reads.run(this.#next()));
  }

  *#next(): Op<Dirent | null> {
    if (this.#buffered.length === 0) {
      const page = yield* this.#listing.next();
      if (page !== undefined) this.#buffered = this.#toDirents(page).reverse();
    }
    return this.#buffered.pop() ?? null;
  }
}
