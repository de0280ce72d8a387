/** A held version that belongs to an object of the user's, such as a stream, which may be dropped without a word. */
import type { Inode, NodeRef } from '../protocol/nodes.js';
import type { Session } from './session.js';

/** One version of a value, readable until it is released. */
export interface HeldValue {
  node: NodeRef;
  inode: Pick<Inode, 'size' | 'version'>;
}

/** Made outside the class, so that it cannot refer to the hold whose end it waits for. */
function releaser(session: Session, { node, inode }: HeldValue): () => Promise<void> {
  // A session that has closed has freed all that it held.
  return async () => (session.isOpen ? session.run(session.files.release(node, inode.version)) : undefined);
}

/** The version is released by `release`, or else when this object is garbage. */
export class OwnedHold {
  readonly #release: () => Promise<void>;
  readonly #callOff: () => void;

  constructor(session: Session, held: HeldValue) {
    this.#release = releaser(session, held);
    this.#callOff = session.whenUnreachable(this, this.#release);
  }

  release(): Promise<void> {
    this.#callOff();
    return this.#release();
  }
}
