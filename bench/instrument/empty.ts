/** A workload whose calls do nothing, so that all of their time is the instrument's own, or else that of one promise. */

import type { OpenWorkload } from '../lab/types.js';

const open: OpenWorkload = ({ options }) => (options.promised ? async () => 0 : () => 0);

export default open;
