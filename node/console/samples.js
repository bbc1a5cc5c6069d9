// The arithmetic of the node's counts. A share of nothing is `null`.

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

export const ratio = (part, whole) => (whole > 0 ? part / whole : null);

export const missCount = ({ misses }) => sum(Object.values(misses));

export const readCount = (it) => it.hits + it.compared + missCount(it);

export const readsSaved = (it) => ratio(it.hits, readCount(it));

/** It is negative if Rowhouse's own statements took longer than those that it spared the origin. */
export const timeSaved = (it) => ratio(it.saved_seconds - it.own_seconds, it.saved_seconds + it.passed_seconds);

/** These two count the reads that were compared as if they had been hits. */
export const readsSavable = (it) => ratio(it.hits + it.compared, readCount(it));

export const timeSavable = (it) =>
  ratio(it.saved_seconds + it.would_save_seconds - it.own_seconds, it.saved_seconds + it.passed_seconds);
