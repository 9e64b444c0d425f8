// The parts of memjs that connection.ts builds on. Its published types describe only the Client.
declare module 'memjs' {
  import type { Socket } from 'node:net';

  class Server {
    constructor(host: string, port: number, username?: string, password?: string, options?: { conntimeout: number });
    username: string | undefined;
    password: string | undefined;
    /** True once the socket is open and, where there is a password, authenticated. */
    connected: boolean;
    _socket: Socket | undefined;
    sock(isSasl: boolean, go: (socket: Socket) => void): void;
    responseHandler(data: Buffer): void;
    error(reason: Error | string): void;
  }

  const memjs: { Server: typeof Server };
  export default memjs;
}
