/** Every file of commands, in the order of the help page. Each loads what is heavy only when its command runs. */
import type { Command } from 'commander';

export const COMMANDS: Array<{ register(program: Command): void }> = await Promise.all([
  import('./keys.js'),
  import('./browse.js'),
  import('./copy.js'),
  import('./edit.js'),
  import('./import.js'),
  import('./export.js'),
  import('./mkfs.js'),
  import('./status.js'),
  import('./backup.js'),
  import('./snapshot.js'),
  import('./partition.js'),
  import('./qos.js'),
  import('./tenant.js'),
  import('./serve.js'),
  import('./profile.js'),
  import('./trace.js'),
  import('./check.js'),
  import('./lab.js'),
]);
