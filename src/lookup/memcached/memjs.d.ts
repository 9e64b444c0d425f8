// The parts of memjs that connection.ts builds on. Its published types describe only the Client.
declare module 'memjs' {
  import type { Socket } from 'node:net';

  export interface Response {
    header: { magic: number; opcode: number; status: number; cas: Buffer };
    key: Buffer;
    val: Buffer;
  }

  export class Server {
    constructor(host: string, port: number, username?: string, password?: string, options?: { conntimeout: number });
    username: string | undefined;
    password: string | undefined;
    _socket: Socket | undefined;
    sock(isSasl: boolean, go: (socket: Socket) => void): void;
    respond(response: Response): void;
    responseHandler(data: Buffer): void;
    error(reason: Error | string): void;
  }

  export const Utils: {
    makeRequestBuffer(opcode: number, key: string, extras: Buffer | string, value: string): Buffer;
    makeExpiration(seconds: number): Buffer;
  };

  const memjs: { Server: typeof Server; Utils: typeof Utils };
  export default memjs;
}
