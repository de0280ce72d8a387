/** What `store.tenants` takes and gives. */
import type { IoClass } from '../../base/settings.js';
import type { IoOptions, Qos, Size } from './options.js';

/** What is left out stays as it is, and `null` takes a setting away. */
export interface TenantOptions {
  /** The sum of its files' sizes, and how many names it may have. Beyond either, a write gets `EDQUOT`. */
  quota?: { bytes?: Size | null; files?: number | null } | null;
  /** Default: best effort, at weight 1. */
  io?: IoOptions | null;
  /** Pins all its files to this partition. */
  partition?: string | null;
  /** What all its files want. */
  qos?: Qos | null;
}

export interface TenantInfo {
  name: string;
  /** Its root, in the store's own `fs`. */
  path: string;
  quota: { bytes?: number; files?: number };
  io: IoClass;
  partition?: string;
  qos?: Qos;
  usage: { bytes: number; files: number };
}
