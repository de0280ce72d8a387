/**
 * `glob`. It calls the user's `exclude`, which an operation must not do, so like `cp` it is a generator one level up:
 * it yields the operations that it waits for and the paths that it finds.
 */
import type { Dirent } from 'node:fs';
import { posix } from 'node:path';
import { fromByteString, toByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import { type Status, statusAt } from '../../vfs/fs/attributes.js';
import { Listing } from '../../vfs/listing.js';
import { booleanArgument, objectArgument, pathArgument } from './arguments.js';
import type { Context } from './context.js';
import { direntOf } from './dir.js';
import { invalidType, traced } from './errors.js';
import { compilePattern, type Segment } from './patterns.js';

type Match = string | Dirent;
type Search<T = void> = Generator<Op<unknown> | { match: Match }, T, unknown>;

/** What is left of a pattern. `undefined` stands for nothing: the path has matched. */
interface Rest {
  segment: Segment;
  next: Rest | undefined;
}

interface Place {
  /** As the caller will see it: relative to `cwd`, unless the pattern is absolute. */
  path: string;
  kind: Kind;
}

/** A path that gives one of these matches nothing. Any other failure, such as damage, must not pass for that. */
const NOT_THERE = new Set(['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG']);

const isGlobstar = (rest: Rest | undefined): boolean => typeof rest?.segment === 'symbol';
const isTrailingSlash = (rest: Rest | undefined): boolean => rest?.segment === '' && rest.next === undefined;

function accepts(rest: Rest | undefined, name: string): boolean {
  const segment = rest?.segment;
  return typeof segment === 'object' ? segment.test(name) : segment === name;
}

function stringsArgument(value: unknown, name: string, expected: string): string[] {
  if (!Array.isArray(value)) throw invalidType(name, expected, value);
  const at = value.findIndex((item) => typeof item !== 'string');
  if (at >= 0) throw invalidType(`${name}[${at}]`, 'of type string', value[at]);
  return value;
}

function* unlessAbsent<T>(op: Op<T>): Op<T | undefined> {
  try {
    return yield* op;
  } catch (error) {
    if (NOT_THERE.has(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

class Glob {
  readonly #context: Context;
  readonly #root: string;
  readonly #withFileTypes: boolean;
  readonly #followSymlinks: boolean;
  readonly #patterns: Segment[][];
  readonly #exclude: ((candidate: Match) => unknown) | undefined;
  readonly #excluded: Array<(fullPath: string, ending: string) => boolean> = [];
  readonly #found = new Set<string>();

  constructor(context: Context, patterns: unknown, options: unknown) {
    const { cwd, exclude, followSymlinks, withFileTypes } = objectArgument(options);
    this.#context = context;
    this.#root = posix.resolve('/', fromByteString(pathArgument(cwd ?? '/', 'options.cwd')));
    this.#withFileTypes = Boolean(withFileTypes);
    this.#followSymlinks = booleanArgument(followSymlinks ?? false, 'options.followSymlinks');
    if (typeof exclude === 'function') this.#exclude = exclude as (candidate: Match) => unknown;
    else {
      const texts = stringsArgument(exclude ?? [], 'options.exclude', 'a function or an array of strings');
      this.#excluded = texts.map((text) => this.#exclusion(text));
    }
    const texts =
      typeof patterns === 'string' ? [patterns] : stringsArgument(patterns, 'patterns', 'a string or an array of them');
    this.#patterns = texts.flatMap((text) => compilePattern(text, 'patterns').set);
  }

  *run(): Search {
    const starts = { '.': new Set<Rest>(), '/': new Set<Rest>() };
    for (const segments of this.#patterns) {
      const first = segments.reduceRight<Rest | undefined>((next, segment) => ({ segment, next }), undefined);
      if (first?.segment === '' && first.next !== undefined) starts['/'].add(first.next);
      else if (first !== undefined) starts['.'].add(first);
    }
    for (const [path, rests] of Object.entries(starts)) {
      const status = rests.size > 0 ? yield* this.#status(path, 'follow') : undefined;
      if (status !== undefined) yield* this.#visit({ path, kind: status.inode.kind }, rests, []);
    }
  }

  /** The root is kept out of the pattern, where a bracket or a brace in its name would be taken for syntax. */
  #exclusion(text: string): (fullPath: string, ending: string) => boolean {
    const normal = posix.normalize(text).replace(/(?<=.)\/$/, '');
    const [up] = /^(\.\.\/)*/.exec(normal)!;
    const pattern = compilePattern(normal.slice(up.length), 'options.exclude');
    if (posix.isAbsolute(normal)) return (fullPath, ending) => pattern.match(fullPath + ending);
    const base = posix.resolve(this.#root, up);
    return (fullPath, ending) => pattern.match(posix.relative(base, fullPath) + ending);
  }

  #full(path: string): string {
    return posix.resolve(this.#root, path);
  }

  *#perform<T>(syscall: string, path: string, start: (bytes: string) => Op<T>): Search<T | undefined> {
    const bytes = toByteString(this.#full(path));
    return (yield this.#context.as(syscall, unlessAbsent(start(bytes)), bytes)) as T | undefined;
  }

  #status(path: string, last: 'follow' | 'link'): Search<Status | undefined> {
    return this.#perform('stat', path, (bytes) => statusAt(this.#context.session, bytes, last));
  }

  #shown({ path, kind }: Place): Match {
    if (!this.#withFileTypes) return path;
    const full = this.#full(path);
    return direntOf(posix.basename(full), kind, posix.dirname(full));
  }

  /** With the ending `/`, a pattern that covers all that is below a directory covers the directory too. */
  #isExcluded(place: Place, ending: '' | '/'): boolean {
    if (this.#exclude !== undefined) return place.path !== '.' && Boolean(this.#exclude(this.#shown(place)));
    return this.#excluded.some((matches) => matches(this.#full(place.path), ending));
  }

  *#report(place: Place): Search {
    if (this.#found.has(place.path)) return;
    this.#found.add(place.path);
    yield { match: this.#shown(place) };
  }

  /** All that is left of all patterns goes down together, so a directory is read once. `above` are its ancestors. */
  *#visit(place: Place, rests: Set<Rest>, above: number[]): Search {
    if (this.#isExcluded(place, place.kind === Kind.directory ? '/' : '')) return;
    let isDirectory = place.kind === Kind.directory;
    let inside = above;
    if (place.kind === Kind.symlink || this.#followSymlinks) {
      const status = yield* this.#status(place.path, 'follow');
      isDirectory = status?.inode.kind === Kind.directory;
      if (status !== undefined && this.#followSymlinks) inside = [...above, status.ino];
    }
    // `**` may stand for no name at all. A set's iterator also visits what is added on the way.
    for (const rest of rests) {
      if (isGlobstar(rest) && rest.next !== undefined) rests.add(rest.next);
      else if (rest.segment === '.' && rest.next !== undefined) rests.add(rest.next);
      else if (isGlobstar(rest) || (isDirectory && isTrailingSlash(rest))) yield* this.#report(place);
    }
    if (!isDirectory) return;
    const searching = [...rests].filter(({ segment }) => typeof segment !== 'string');
    const isCycle = inside !== above && above.includes(inside.at(-1)!);
    if (isCycle && searching.length > 0) return;
    const named = new Map<string, Rest[]>();
    for (const rest of rests) {
      const { segment, next } = rest;
      if (typeof segment !== 'string' || segment === '' || (segment === '.' && next !== undefined)) continue;
      if (named.has(segment)) named.get(segment)!.push(rest);
      else named.set(segment, [rest]);
    }
    if (searching.length > 0) yield* this.#list(place.path, searching, named, inside);
    for (const [name, wanted] of named) {
      const path = posix.join(place.path, name);
      const status = name.includes('\0') ? undefined : yield* this.#status(path, 'link');
      if (status !== undefined)
        yield* this.#step({ path, kind: status.inode.kind }, name, wanted, name === '..' ? [] : inside);
    }
  }

  /** Takes out of `named` the names that it meets. */
  *#list(directory: string, searching: Rest[], named: Map<string, Rest[]>, above: number[]): Search {
    const listing = yield* this.#perform('scandir', directory, (bytes) =>
      Listing.open(this.#context.session, bytes, {}),
    );
    while (listing !== undefined) {
      const page = yield* this.#perform('scandir', directory, () => listing.next());
      if (page === undefined) return;
      for (const { name: bytes, kind } of page.entries) {
        const name = fromByteString(bytes);
        const rests = [...searching, ...(named.get(name) ?? [])];
        named.delete(name);
        yield* this.#step({ path: posix.join(directory, name), kind }, name, rests, above);
      }
    }
  }

  /** Tries one entry against the first segment of each of `rests`. */
  *#step(entry: Place, name: string, rests: Rest[], above: number[]): Search {
    const isLink = entry.kind === Kind.symlink;
    const mayEnter =
      entry.kind === Kind.directory ||
      (isLink && this.#followSymlinks && (yield* this.#status(entry.path, 'follow'))?.inode.kind === Kind.directory);
    // Where `**` is at work, Node asks `exclude` about each bare name as well as about paths.
    if (this.#exclude !== undefined && !this.#withFileTypes && rests.some(isGlobstar) && this.#exclude(name)) return;
    const below = new Set<Rest>();
    let matches = false;
    for (const rest of rests) {
      const { segment, next } = rest;
      if (typeof segment === 'symbol') {
        if (name.startsWith('.') && !accepts(next, name)) continue;
        if (mayEnter) below.add(rest);
        else if (next === undefined) matches = true;
        // As in bash and Node, `**` may end at a link, though it passes through none.
        else if (isLink && accepts(next, name)) below.add(next);
      } else if (accepts(rest, name)) {
        if (next === undefined) matches = true;
        else if (mayEnter || typeof segment === 'string') below.add(next);
      }
    }
    if (matches && !this.#isExcluded(entry, '')) yield* this.#report(entry);
    if (below.size > 0) yield* this.#visit(entry, below, above);
  }
}

/** Checks the arguments at once, and gives the matches as they are asked for. */
export function globMatches(context: Context, patterns: unknown, options: unknown): AsyncGenerator<Match> {
  return play(context, new Glob(context, patterns, options).run());
}

async function* play({ session }: Context, search: Search): AsyncGenerator<Match> {
  for (let step = search.next(); !step.done; ) {
    if ('match' in step.value) {
      yield step.value.match;
      step = search.next();
    } else step = search.next(await session.run(step.value).catch((error) => Promise.reject(traced(error))));
  }
}

export async function allOf(matches: AsyncIterable<Match>): Promise<Match[]> {
  const all: Match[] = [];
  for await (const match of matches) all.push(match);
  return all;
}

export function globSync(context: Context, patterns: unknown, options: unknown): Match[] {
  const search = new Glob(context, patterns, options).run();
  const all: Match[] = [];
  for (let step = search.next(); !step.done; ) {
    step = search.next('match' in step.value ? all.push(step.value.match) : context.runSync(step.value));
  }
  return all;
}
