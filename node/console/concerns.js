// Judges what Rowhouse costs, so that a figure that is too high is marked along with its banner.

import { readCount } from "./samples.js";

/** These are the limits of the node's findings, in node/src/admin/concerns.rs. */
const SLOW_SECONDS = { p50: 0.1, p99: 1 };
const BURDEN = { seconds: 10, share: 0.1, reads: 1000 };
const WAL_BYTES_MAX = 2 ** 30;

const isSlow = (waits) => waits !== null && (waits.p50 > SLOW_SECONDS.p50 || waits.p99 > SLOW_SECONDS.p99);

function isBurden(hour) {
  const added = hour.own_seconds - hour.saved_seconds - hour.would_save_seconds;
  return readCount(hour) >= BURDEN.reads && added > Math.max(BURDEN.seconds, BURDEN.share * hour.passed_seconds);
}

/** Whether each cost is too high. */
export const concerns = ({ minute, hour, wal_bytes }) => ({
  writes: minute.unconfirmed_writes > 0 || isSlow(minute.write_wait),
  load: isBurden(hour),
  lag: isSlow(minute.lag),
  wal: wal_bytes > WAL_BYTES_MAX,
});

/** All that the node finds wrong, faults first. */
export const problems = ({ findings }) => ["fault", "warning"].flatMap((severity) => findings.filter((it) => it.severity === severity));
