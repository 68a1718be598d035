// One request on Node's http2, for each of STREAMS streams of one connection. Each sends standard
// input. It prints the first one's status on standard error, and all bodies on standard output.
const fs = require("fs");
const http2 = require("http2");

const [port, ca, cert, key, authority, method = "CONNECT", streams = "1"] = process.argv.slice(2);
const input = fs.readFileSync(0);
const read = (path) => (path ? fs.readFileSync(path) : undefined);
const session = http2.connect(`https://127.0.0.1:${port}`, {
  ca: read(ca),
  cert: read(cert),
  key: read(key),
  maxSessionMemory: 1000,
});
const fail = (error) => {
  console.error(error.code);
  process.exit(1);
};
session.on("error", fail);

function request() {
  const headers = { ":method": method, ":authority": authority };
  if (process.env.TRACEPARENT) headers.traceparent = process.env.TRACEPARENT;
  return new Promise((resolve) => {
    const stream = session.request(headers, { endStream: false });
    const chunks = [];
    let status;
    stream.on("error", fail);
    stream.on("response", (response) => {
      status = response[":status"];
      stream.end(status === 200 ? input : undefined);
    });
    stream.on("data", (chunk) => chunks.push(chunk));
    stream.on("close", () => resolve({ status, body: Buffer.concat(chunks) }));
  });
}

Promise.all(Array.from({ length: Number(streams) }, request)).then((answers) => {
  console.error(String(answers[0].status));
  process.stdout.write(Buffer.concat(answers.map((answer) => answer.body)));
  session.close();
});
