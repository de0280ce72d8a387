/** A tenant's settings, which are kept as JSON in the metadata of its root directory. */
import { type ByteString, fromByteString, toByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import type { IoClass } from '../base/settings.js';

export interface TenantRecord {
  name: string;
  /** An absent figure has no limit. */
  quota: { bytes?: number; files?: number };
  io: IoClass;
  /** Its files are being removed. */
  isDeleted?: boolean;
}

export const encodeTenant = (record: TenantRecord): ByteString => toByteString(JSON.stringify(record));

/** Nothing for a directory that is no tenant's root. */
export const decodeTenant = (metadata: ByteString): TenantRecord | undefined =>
  metadata === '' ? undefined : JSON.parse(fromByteString(metadata));

export const tenantDeleted = (): Error => coded('ECLOSED', 'the tenant has been deleted');
