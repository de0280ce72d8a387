/** The smoke test from CommonJS. */
require('./smoke.cjs')(require('bladefs'), process.argv[2]);
