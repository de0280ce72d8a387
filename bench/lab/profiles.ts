/** Replaces each `{ profile: file }` in an experiment's setups by the figures that `bladefs profile` measured. */

import { resolve } from 'node:path';
import { suggest } from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';
import { expandHome } from '#dist/tools/data-file.js';
import type { ProfileReport } from '#dist/tools/profile/profile.js';
import { readJson } from '../harness/json-file.js';
import { isFields } from './paths.js';
import { profileReference } from './shape.js';

async function figuresIn(reference: unknown, folder: string): Promise<unknown> {
  const { profile, partition } = profileReference.check(reference, 'model');
  const path = resolve(folder, expandHome(profile));
  const { disks } = Object(await readJson(path)) as Partial<ProfileReport>;
  const isDisk = (disk: unknown) => isFields(disk) && isFields(disk.profile) && Array.isArray(disk.partitions);
  if (!Array.isArray(disks) || disks.length === 0 || !disks.every(isDisk)) {
    throw coded('EINVAL', `${path} is not what bladefs profile --json prints`);
  }
  const names = disks.flatMap(({ partitions }) => partitions);
  if (partition === undefined && disks.length > 1) {
    throw coded('EINVAL', `${path} has ${disks.length} disks; choose one with partition: ${names.join(', ')}`);
  }
  const disk = partition === undefined ? disks[0] : disks.find(({ partitions }) => partitions.includes(partition));
  if (disk === undefined)
    throw coded('EINVAL', `${path} has no partition '${partition}'; ${suggest(partition!, names)}`);
  return disk.profile;
}

export async function withProfiles(value: unknown, folder: string): Promise<unknown> {
  if (Array.isArray(value)) return Promise.all(value.map((item) => withProfiles(item, folder)));
  if (!isFields(value)) return value;
  // A tenant may be called "profile", and so be a key of `place` or `io`.
  const inner = ([key, field]: [string, unknown]) =>
    key === 'place' || key === 'io' ? field : withProfiles(field, folder);
  if ('profile' in value) return figuresIn(value, folder);
  return Object.fromEntries(
    await Promise.all(Object.entries(value).map(async (entry) => [entry[0], await inner(entry)])),
  );
}
