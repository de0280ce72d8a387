/** Opens a store, making it where there is none. */
import { hasFeature } from '../format/features.js';
import { Connection } from '../runtime/client/connection.js';
import { Session } from '../vfs/session.js';
import { checkFolder } from './admin/folder.js';
import { Owner } from './admin/owner.js';
import { refreshTopNames } from './admin/top-names.js';
import { checkOpenOptions, type OpenOptions } from './options/options.js';
import { Store } from './store.js';

export async function open(dir: string | URL, options?: OpenOptions): Promise<Store> {
  return storeOf(await Owner.open(checkFolder(dir), checkOpenOptions(options)));
}

export async function storeOf(owner: Owner): Promise<Store> {
  const session = new Session(new Connection(owner.control));
  // Round-robin goes on from where it stood. A root that cannot be read fails the calls that need it, and not this one.
  const root = await session.run(session.files.stat(session.root)).catch(() => undefined);
  owner.control.count('rotation', root?.subdirectories ?? 0);
  const { survey } = owner;
  if (root !== undefined) await session.run(refreshTopNames(session, root.subdirectories, survey.isClean));
  if (!survey.isClean) owner.warnings = await (await import('./admin/warnings.js')).warnOfDoubts(session, survey);
  if (hasFeature(owner.control.config.features, 'snapshots') && !session.readOnly) {
    // What a crash left of one that was being made or deleted. The next change to snapshots tries again.
    await session.run((await import('../vfs/snapshots.js')).tidySnapshots(session.transport)).catch(() => undefined);
  }
  return new Store(session, owner);
}
