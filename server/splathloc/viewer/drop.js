// viser has an upload button and no drop target. This hands a file that is dropped anywhere to that button.
(() => {
  const maxBytes = Number(document.currentScript.dataset.maxBytes);
  const megabytes = (bytes) => `${Math.ceil(bytes / 1e6)} MB`;

  function refuse(text) {
    document.getElementById("refusal")?.remove();
    const note = Object.assign(document.createElement("div"), { id: "refusal", role: "alert" });
    note.textContent = text;
    note.style.cssText = `position: fixed; left: 1em; bottom: 1em; max-width: 30em; padding: 0.8em 1em;
      z-index: 10000; border-radius: 4px; background: #c92a2a; color: white; overflow-wrap: anywhere`;
    note.onclick = () => note.remove();
    document.body.append(note);
  }

  // In the capture phase, so that it comes before viser starts to send the file.
  addEventListener("change", (event) => {
    const file = event.target.files?.[0];
    if (!file) return;
    document.getElementById("refusal")?.remove();
    if (file.size > maxBytes) {
      event.stopPropagation();
      refuse(`${file.name} has ${megabytes(file.size)}, more than the limit of ${megabytes(maxBytes)}. ` +
        "To play a long video, type its path.");
    }
  }, true);

  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  addEventListener("dragover", (event) => hasFiles(event) && event.preventDefault());
  addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    const { files, items } = event.dataTransfer;
    const input = document.querySelector("input[type=file]");
    if (files.length !== 1 || items[0].webkitGetAsEntry()?.isDirectory) {
      refuse("Drop one photo or one video. To play a folder, type its path.");
    } else if (!input) {
      refuse("The panel is closed, or the viewer has stopped.");
    } else {
      input.files = files;
      input.dispatchEvent(new Event("change", { bubbles: true }));
    }
  });
})();
