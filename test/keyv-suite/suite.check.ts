import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import Keyv from 'keyv';
import * as vitest from 'vitest';
import { KeyvBladefs } from '../../dist/adapters/keyv.js';

const dir = mkdtempSync(join(tmpdir(), 'bladefs-keyv-'));
const adapters: KeyvBladefs[] = [];

function adapter() {
  adapters.push(new KeyvBladefs(dir));
  return adapters.at(-1);
}

vitest.afterAll(async () => {
  await Promise.all(adapters.map((each) => each.disconnect()));
  rmSync(dir, { recursive: true });
});

keyvTestSuite(vitest, Keyv, adapter);
keyvIteratorTests(vitest, Keyv, adapter);
