/** Every kind of workload. Each is in the file of its name, which is how a tenant's thread loads only its own. */

import keyFile from './key-file.js';
import kfsmark from './kfsmark.js';
import makeManyFiles from './make-many-files.js';
import module from './module.js';
import replay from './replay.js';
import sequential from './sequential.js';
import tpch from './tpch.js';
import tpcw from './tpcw.js';

export const WORKLOADS = {
  'key-file': keyFile,
  kfsmark,
  'make-many-files': makeManyFiles,
  sequential,
  tpch,
  tpcw,
  replay,
  module,
};

export type WorkloadName = keyof typeof WORKLOADS;
