// The stream of updates about one rig, opened again whenever it breaks or falls silent.

const SILENCE = 5000; // ms; the server says something every second
const RETRY = 1000;

export function follow(rig, { opened, updated, lost }) {
  let socket, timer;

  function drop() {
    clearTimeout(timer);
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.close();
  }

  function broken() {
    drop();
    lost();
    timer = setTimeout(open, RETRY);
  }

  function alive() {
    clearTimeout(timer);
    timer = setTimeout(broken, SILENCE);
  }

  function open() {
    const url = new URL(`api/live?${new URLSearchParams({ rig })}`, location);
    url.protocol = url.protocol.replace("http", "ws");
    socket = Object.assign(new WebSocket(url), { onopen: opened, onclose: broken });
    socket.onmessage = (message) => {
      alive();
      updated(JSON.parse(message.data));
    };
    alive();
  }

  open();
  return drop;
}
