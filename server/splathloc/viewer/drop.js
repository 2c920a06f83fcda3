// Sends a file that is dropped on the page, or chosen with its button, over a socket of its own. viser's upload
// needs the panel to be open, never notices a lost server, and replays its progress to every later page.
(() => {
  const { maxBytes, protocol } = document.currentScript.dataset;
  const PART = 8e6; // bytes; viser bounds the size of a message
  const megabytes = (bytes) => `${Math.ceil(bytes / 1e6)} MB`;

  function note(text, background = "#c92a2a") {
    document.getElementById("note")?.remove();
    const element = Object.assign(document.createElement("div"), { id: "note", role: "alert" });
    element.textContent = text;
    element.style.cssText = `position: fixed; left: 1em; bottom: 1em; max-width: 30em; padding: 0.8em 1em;
      z-index: 10000; border-radius: 4px; background: ${background}; color: white; overflow-wrap: anywhere`;
    element.onclick = () => element.remove();
    return document.body.appendChild(element);
  }

  function send(file) {
    if (file.size > maxBytes) {
      return note(`${file.name} has ${megabytes(file.size)}, more than the limit of ${megabytes(maxBytes)}. ` +
        "To play a long video, type its path.");
    }
    const sending = note(`Sending ${file.name}...`, "#1971c2");
    const socket = new WebSocket(new URL("upload", location.href.replace("http", "ws")), protocol);
    socket.onopen = () => {
      socket.send(file.name);
      for (let start = 0; start < file.size; start += PART) socket.send(file.slice(start, start + PART));
      socket.send(""); // the end
    };
    socket.onclose = ({ code }) => {
      if (code !== 1000) return note(`${file.name} was not sent. Check that the viewer is still running.`);
      sending.remove();
      document.querySelector("input[type=file]")?.parentElement.scrollIntoView(); // the answer comes below it
    };
  }

  // In the capture phase, so that viser never sees the file.
  addEventListener("change", (event) => {
    if (!event.target.files?.length) return;
    event.stopPropagation();
    send(event.target.files[0]);
  }, true);

  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  addEventListener("dragover", (event) => hasFiles(event) && event.preventDefault());
  addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    const { files, items } = event.dataTransfer;
    if (files.length === 1 && !items[0].webkitGetAsEntry()?.isDirectory) send(files[0]);
    else note("Drop one photo or one video. To play a folder, type its path.");
  });
})();
