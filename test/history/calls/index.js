/**
 * Every kind of call that a history can hold. A feature adds a file of kinds here, each an object with these members:
 *
 * | member               | is                                                                                          |
 * | -------------------- | ------------------------------------------------------------------------------------------- |
 * | `weight`             | how often it is drawn; with `needs: 'keys'`, only in rounds that have keys among their names |
 * | `plan(dice)`         | its arguments as JSON, with the `names` that it touches, and `isSynced` if it is durable    |
 * | `run(client, call)`  | makes the call, and gives its `result` as JSON                                              |
 * | `steps(call)`        | its model, by steps.js, given its `result`, its error's `code`, or that it `isUnknown`      |
 * | `codes`              | the errors that `steps` knows of. Aborts and ENOSPC are history.js's business               |
 * | `shows(call)`        | where in a file its result begins, if that is content. `steps` also gets where each value was seen |
 * | `contents(call)`     | the whole contents in its result, if it has several                                         |
 * | `onlyReads`          | it changes nothing                                                                          |
 * | `onlyFrees(call)`    | it must succeed on a full partition                                                         |
 * | `whenFull(call)`     | the steps that must fit if it gets ENOSPC                                                   |
 * | `isSeveral(call)`    | it may have done a part when it is aborted or finds no room                                 |
 * | `isOrdered`          | one client's calls of such kinds apply to a name in the order in which they were made       |
 * | `replaces(call)`     | its names are left the same whatever they held, so a report can leave out what came before  |
 * | `carries(call, name)` | it takes what the name holds to another name, so a report must keep what came before       |
 */
import { audit, refund, spend } from './accounts.js';
import { appendFile, readFile, stat, truncate, writeFile } from './files.js';
import * as keyEntries from './key-entries.js';
import { get, head, list } from './key-reads.js';
import { batch, clear, deleteKey, put } from './key-writes.js';
import * as names from './names.js';
import { snapshot } from './snapshots.js';
import * as transactions from './transactions.js';

export const KINDS = {
  ...{ put, delete: deleteKey, batch, clear },
  ...{ get, head, list },
  ...keyEntries,
  ...{ readFile, stat, truncate, writeFile, appendFile },
  ...names,
  snapshot,
  ...{ spend, refund, audit },
  ...transactions,
};
