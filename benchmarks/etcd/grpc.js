// Unary gRPC calls to one method, with HTTP/2 framed by hand. The driver shares its cores with etcd,
// so what a general library spends on each call would be taken from the peer.
import { once } from "node:events";
import { connect } from "node:net";

const [DATA, HEADERS, RESET, SETTINGS, PING, GO_AWAY, WINDOW_UPDATE] = [0, 1, 3, 4, 6, 7, 8];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];
const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
const FRAME_HEADER_BYTES = 9;
const FRAME_BYTES_MAX = 16_384;
const INITIAL_WINDOW_BYTES = 65_535;
const RECEIVE_WINDOW_BYTES = 2 ** 30;
const MESSAGE_HEADER_BYTES = 5;

const text = (value) => [value.length, ...Buffer.from(value)];

/** HPACK: a POST over http, with four headers that the first call defines and later ones name. */
function headerBlocks(path, authority) {
  // prettier-ignore
  const defined = [
    0x44, ...text(path),
    0x41, ...text(authority),
    0x5f, ...text("application/grpc"),
    0x40, ...text("te"), ...text("trailers"),
  ];
  const named = [65, 64, 63, 62].map((index) => 0x80 | index);
  return [defined, named].map((headers) => Buffer.from([0x83, 0x86, ...headers]));
}

export class GrpcConnection {
  #socket;
  #headers;
  #calls = new Map();
  #waiting = [];
  #nextStream = 1;
  #sendWindow = INITIAL_WINDOW_BYTES;
  #receivedBytes = 0;
  #input = Buffer.alloc(0);
  #output = [];
  #failure;

  static async open(port, path) {
    const socket = connect({ host: "127.0.0.1", port, noDelay: true });
    await once(socket, "connect");
    return new GrpcConnection(socket, headerBlocks(path, `127.0.0.1:${port}`));
  }

  constructor(socket, headers) {
    this.#socket = socket;
    this.#headers = headers;
    socket.on("data", (chunk) => this.#read(chunk));
    socket.on("error", (error) => this.#fail(error));
    socket.on("close", () => this.#fail(new Error("The connection to etcd closed")));
    socket.write(PREFACE);
    this.#send(SETTINGS, 0, 0, Buffer.alloc(0));
    this.#grant(RECEIVE_WINDOW_BYTES);
  }

  /** `parts` make one message, which must fit in a stream's first window. Undefined if refused. */
  call(parts) {
    return new Promise((resolve, reject) => {
      if (this.#failure) throw this.#failure;
      const body = Buffer.concat([Buffer.allocUnsafe(MESSAGE_HEADER_BYTES).fill(0), ...parts]);
      if (body.length > INITIAL_WINDOW_BYTES) throw new RangeError("The message is too long");
      body.writeUInt32BE(body.length - MESSAGE_HEADER_BYTES, 1);
      this.#waiting.push({ body, answer: undefined, resolve, reject });
      this.#pump();
    });
  }

  close() {
    this.#socket.destroy();
  }

  #pump() {
    while (this.#waiting.length > 0 && this.#waiting[0].body.length <= this.#sendWindow) {
      const call = this.#waiting.shift();
      const { body } = call;
      const stream = this.#nextStream;
      this.#nextStream += 2;
      this.#sendWindow -= body.length;
      this.#calls.set(stream, call);
      this.#send(HEADERS, END_HEADERS, stream, this.#headers[stream === 1 ? 0 : 1]);
      for (let at = 0; at < body.length; at += FRAME_BYTES_MAX) {
        const end = at + FRAME_BYTES_MAX;
        this.#send(DATA, end >= body.length ? END_STREAM : 0, stream, body.subarray(at, end));
      }
    }
  }

  #send(type, flags, stream, payload) {
    const header = Buffer.allocUnsafe(FRAME_HEADER_BYTES);
    header.writeUIntBE(payload.length, 0, 3);
    header[3] = type;
    header[4] = flags;
    header.writeUInt32BE(stream, 5);
    if (this.#output.push(header, payload) > 2) return;
    setImmediate(() => this.#socket.write(Buffer.concat(this.#output.splice(0))));
  }

  #grant(bytes) {
    const payload = Buffer.alloc(4);
    payload.writeUInt32BE(bytes);
    this.#send(WINDOW_UPDATE, 0, 0, payload);
  }

  #read(chunk) {
    const input = this.#input.length > 0 ? Buffer.concat([this.#input, chunk]) : chunk;
    let at = 0;
    while (at + FRAME_HEADER_BYTES <= input.length) {
      const end = at + FRAME_HEADER_BYTES + input.readUIntBE(at, 3);
      if (end > input.length) break;
      const payload = input.subarray(at + FRAME_HEADER_BYTES, end);
      this.#onFrame(input[at + 3], input[at + 4], input.readUInt32BE(at + 5), payload);
      at = end;
    }
    this.#input = input.subarray(at);
  }

  #onFrame(type, flags, stream, payload) {
    const call = this.#calls.get(stream);
    if (type === DATA) {
      if (call) call.answer = call.answer ? Buffer.concat([call.answer, payload]) : payload;
      this.#receivedBytes += payload.length;
      if (this.#receivedBytes < RECEIVE_WINDOW_BYTES / 2) return;
      this.#grant(this.#receivedBytes);
      this.#receivedBytes = 0;
    } else if (call && (type === RESET || (type === HEADERS && flags & END_STREAM))) {
      // A unary call that fails carries no message, so its trailers need no decoding.
      this.#calls.delete(stream);
      call.resolve(call.answer?.subarray(MESSAGE_HEADER_BYTES));
    } else if (type === WINDOW_UPDATE && stream === 0) {
      this.#sendWindow += payload.readUInt32BE(0);
      this.#pump();
    } else if ((type === SETTINGS || type === PING) && !(flags & ACK)) {
      this.#send(type, ACK, 0, type === PING ? payload : Buffer.alloc(0));
    } else if (type === GO_AWAY) {
      this.#fail(new Error(`etcd ended the connection: ${payload.subarray(8)}`));
    }
  }

  #fail(error) {
    this.#failure ??= error;
    for (const call of [...this.#calls.values(), ...this.#waiting.splice(0)]) call.reject(error);
    this.#calls.clear();
  }
}
