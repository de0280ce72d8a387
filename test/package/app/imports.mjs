/** The smoke test from an ES module. */
import { connect, open } from 'bladefs';
import smoke from './smoke.cjs';

smoke({ open, connect }, process.argv[2]);
