/** Surveys a tree for a migration: what is misplaced, and what could make room for it. */
import { codeOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { Kind, ROOT_INO } from '../../protocol/nodes.js';
import { decodePolicy, livePin, type Policy } from '../../qos/policy.js';
import { isMisplaced } from '../../qos/target-costs.js';
import { transact } from '../router.js';
import { dataBytesOf, type Job } from './job.js';
import { type Named, oncePerInode, type Seen, survey } from './survey.js';

/** Bounds each list, and with that a migration's memory. What does not fit is left to a later round. */
const MAX_CANDIDATES = 50_000;

export interface Candidate extends Named {
  policy: Policy;
  bytes: number;
  blocks: number;
  /** Outside what is being migrated. */
  bystander: boolean;
  /** A directory under the root or a shard, which are spread over partitions of equal cost. */
  isInRotation: boolean;
}

export interface Scope {
  top: Seen;
  /** Whether an inode is to be moved for its own sake. Default: all are. */
  concerns?(seen: Seen): boolean;
}

export class Findings {
  /** Files with data that would be better off elsewhere. */
  readonly misplaced: Candidate[] = [];
  /** The same for directories, symbolic links and empty files, which take next to no room. Parents come first. */
  readonly dataless: Candidate[] = [];
  /** Files that may be moved out of the way. */
  readonly others: Candidate[] = [];
  /** More is misplaced than the lists hold. */
  overflowed = false;
  readonly #job: Job;
  readonly #isNew = oncePerInode();
  readonly #verdicts = new Map<Policy, boolean[]>();

  constructor(
    job: Job,
    readonly config: StoreConfig,
  ) {
    this.#job = job;
  }

  /** On its way it corrects the names of inodes that have moved. */
  *gather({ top, concerns }: Scope, skipped?: Seen): Op {
    const job = this.#job;
    const findings = this;
    yield* survey(job.session, top, {
      onError: job.onError,
      enters: (seen) => seen.entry.ino !== skipped?.entry.ino,
      *visit(page) {
        yield* waitAll(page.filter(({ isStale }) => isStale).map((seen) => spawn(findings.#correct(seen))));
        for (const seen of page) {
          if (seen.entry.ino !== skipped?.entry.ino && findings.#isNew(seen))
            findings.#add(seen, concerns?.(seen) ?? true);
        }
        yield* job.pace();
      },
    });
  }

  #add({ parent, name, entry, inode }: Seen, isConcerned: boolean): void {
    const policy = decodePolicy(inode.policy);
    const bytes = entry.kind === Kind.file ? dataBytesOf(inode) : 0;
    const blocks = Math.ceil(bytes / BLOCK_BYTES);
    const isInRotation =
      entry.kind === Kind.directory && (parent?.entry.ino === ROOT_INO || Boolean(parent?.inode?.shards));
    const candidate = { parent, name, entry, policy, bytes, blocks, bystander: !isConcerned, isInRotation };
    if (!isConcerned || !this.#isMisplaced(policy, entry.partition)) {
      if (bytes > 0 && livePin(this.config, policy) === undefined) keepLargest(this.others, candidate);
    } else if (bytes > 0) {
      if (keepLargest(this.misplaced, candidate)) this.overflowed = true;
    } else if (this.dataless.length < MAX_CANDIDATES) this.dataless.push(candidate);
    else this.overflowed = true;
  }

  #isMisplaced(policy: Policy, partition: number): boolean {
    const verdicts = this.#verdicts.get(policy) ?? [];
    this.#verdicts.set(policy, verdicts);
    verdicts[partition] ??= isMisplaced(this.config, policy, partition);
    return verdicts[partition];
  }

  *#correct({ parent, name, entry }: Seen): Op {
    if (parent === undefined) return;
    try {
      const step = { type: 'bind', dir: parent.entry, name, expectIno: entry.ino, entry } as const;
      yield* transact(this.#job.session.transport, [step], false);
    } catch (error) {
      // The name has changed, or stays as it is and still leads to its inode.
      if (codeOf(error) === 'ECLOSED') throw error;
    }
  }
}

/** True if some had to be dropped. */
function keepLargest(list: Candidate[], candidate: Candidate): boolean {
  if (list.push(candidate) <= MAX_CANDIDATES) return false;
  list.sort((a, b) => b.blocks - a.blocks).length = MAX_CANDIDATES / 2;
  return true;
}
