/**
 * A client that moves the others' files and directories about while they use them. No model knows of it, since no move
 * may change anything that they can see, wherever it is cut.
 */
import { Kind } from '#dist/protocol/nodes.js';
import { Job } from '#dist/vfs/moving/job.js';
import { migrate } from '#dist/vfs/moving/migration.js';
import { lookAt, survey } from '#dist/vfs/moving/survey.js';
import { Client } from './client.js';

const MIX = { named: 8, nameless: 3, drain: 0.4 };
/** A move takes about as many requests as this many of the others' operations. */
const COST = 4;

export class Migrator {
  failure;
  stopping = false;
  #world;
  #random;
  #tally;
  #client;

  constructor(world, random, tally) {
    this.#world = world;
    this.#random = random;
    this.#tally = tally;
  }

  *connect() {
    this.#client = new Client(this.#world);
    yield* this.#client.session.pause();
  }

  disconnect() {
    this.#client.close();
  }

  *work(count) {
    this.failure = undefined;
    this.stopping = false;
    for (let done = 0; done < count && !this.stopping && !this.#world.halted && !this.failure; done += COST) {
      const job = new Job(this.#client.session);
      try {
        yield* this.#perform(job, this.#random.weighted(MIX));
        job.result();
      } catch (error) {
        if (error.code === undefined) throw error;
        if (error.code !== 'ENOSPC') this.failure = error;
      }
      this.#tally('inodes moved', job.inodes);
    }
  }

  *#perform(job, kind) {
    const random = this.#random;
    const { session } = job;
    const [from, to] = [random.pick(this.#world.nodes).id, random.pick(this.#world.nodes).id];
    if (kind === 'drain') return yield* this.#drain(job, from);
    const found = [];
    const visit = function* (page) {
      found.push(...page.filter(({ inode }) => inode !== undefined));
    };
    if (kind === 'named') yield* survey(session, yield* lookAt(session, '/'), { visit });
    else yield* job.inventory(from, visit);
    const chosen = random.pick(found);
    if (chosen === undefined) return;
    const what = kind === 'named' ? chosen : { partition: from, ino: chosen.ino };
    const { partition, ino } = what.entry ?? what;
    if (partition === to && chosen.inode.kind !== Kind.file) return;
    this.#world.trace?.(`migrator: ${kind} ${ino} from p${partition} to p${to}`);
    yield* job.move(what, chosen.inode.kind, to);
  }

  /** A whole migration, under settings by which everything on one partition is misplaced. */
  *#drain(job, leaving) {
    const { transport } = job.session;
    const { config } = transport;
    this.#world.trace?.(`migrator: drains p${leaving}`);
    const partitions = config.partitions.map((partition) => ({ ...partition, draining: partition.id === leaving }));
    transport.config = { ...config, partitions };
    try {
      yield* migrate(job, '/');
      this.#tally('whole migrations');
    } finally {
      transport.config = config;
    }
  }
}
