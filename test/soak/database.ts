import { setTimeout as sleep } from 'node:timers/promises';
import { startProxy } from '../support/network.ts';
import { atPort, startPostgres, startStandby } from '../support/servers.ts';

const LAG_MS = 2000;

/** A Postgres behind one address, which a failover points at another server. */
export async function startDatabase(cleanup) {
  let primary = await startPostgres(cleanup);
  let standby;
  const address = await startProxy(primary.port, cleanup);
  address.sent = undefined;

  const database = {
    url: atPort(primary.url, address.port),
    /** What is acknowledged before this time may be lost, since the standby did not hear of it. */
    epoch: { healthySince: 0 },
    start: () => primary.start(),
    kill: () => primary.kill(),
    freeze: () => primary.freeze(),
    thaw: () => primary.thaw(),
    forbidWrites: () => primary.setReadOnly(true),
    allowWrites: () => primary.setReadOnly(false),
    async failOver() {
      standby = await startStandby(primary, cleanup);
      database.epoch.healthySince = Number.POSITIVE_INFINITY;
      await standby.fallBehind();
      await sleep(LAG_MS);
      await primary.kill();
    },
    async promote() {
      await standby.promote();
      primary = standby;
      address.switchTo(primary.port);
      database.epoch.healthySince = Date.now();
    },
  };
  return database;
}
