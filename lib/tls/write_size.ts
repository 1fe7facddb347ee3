// Apart from the engine, so that sizing a write does not load `node:tls`.

/** The most that the runtime encrypts in one call. */
export const MAX_ENCRYPTED_BYTES = 48 * 1024;
