/** A workload whose calls do nothing, so that all of their time is the instrument's own. */

import type { OpenWorkload } from '../lab/types.js';

const open: OpenWorkload = () => () => 0;

export default open;
