/** src/core as WebAssembly, in base 64. scripts/build-core.js makes the module. */
export declare const CORE_BINARY: string;
