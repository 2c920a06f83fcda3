// Localizes a photo or the camera's frames, and draws the scene's anchors on them.
//
//   splathloc serve --http-listen 127.0.0.1:8080 --allow-origin http://127.0.0.1:8000
//   npm install && npm start
import { ConnectError, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import type { Camera, LocalizeResponse, Pose } from "./build/splathloc/v1/localizer_pb";
import { Localizer, Reason, Status } from "./build/splathloc/v1/localizer_pb";
import { Maps } from "./build/splathloc/v1/maps_pb";

const MAX_SIDE = 1600; // pixels that are sent

const element = <T extends HTMLElement = HTMLInputElement>(id: string) => document.getElementById(id) as T;
const say = (text: string) => (element("status").textContent = text);

/** The picture is sent as it is shown, so the answer's camera describes the canvas. */
async function show(image: ImageBitmap, last?: LocalizeResponse): Promise<LocalizeResponse> {
  const shrink = Math.min(1, MAX_SIDE / Math.max(image.width, image.height));
  const frame = new OffscreenCanvas(Math.round(shrink * image.width), Math.round(shrink * image.height));
  const pen = frame.getContext("2d")!;
  pen.imageSmoothingQuality = "high";
  pen.drawImage(image, 0, 0, frame.width, frame.height);
  image.close();
  const jpeg = await frame.convertToBlob({ type: "image/jpeg", quality: 0.9 });

  const transport = createConnectTransport({ baseUrl: element("server").value, useBinaryFormat: true });
  const options = { headers: { authorization: `Bearer ${element("token").value.trim()}` }, timeoutMs: 30_000 };
  const answer = await createClient(Localizer, transport).localize(
    {
      image: { content: { case: "encoded", value: new Uint8Array(await jpeg.arrayBuffer()) } },
      scene: element("scene").value || last?.scene,
      prior: last?.worldFromCamera,
    },
    options,
  );

  const items: HTMLElement[] = [];
  if (answer.status === Status.LOCALIZED) {
    const where = { scene: answer.scene, frameId: answer.mapFrameId };
    for (const anchor of (await createClient(Maps, transport).listAnchors(where, options)).anchors) {
      const pixel = project(anchor.worldFromAnchor!, answer.worldFromCamera!, answer.camera!);
      const item = document.createElement("li");
      item.textContent = `${anchor.name}: ${pixel ? pixel.map(Math.round).join(", ") : "out of view"}`;
      items.push(item);
      if (pixel) mark(pen, anchor.name, ...pixel);
    }
    const { x, y, z } = answer.worldFromCamera!.position!;
    say(`In ${answer.scene}, at ${[x, y, z].map((value) => value.toFixed(3)).join(", ")}.`);
  } else {
    say(`Not localized (${Reason[answer.reason]?.toLowerCase()}). ${answer.advice}`);
  }
  const canvas = Object.assign(element<HTMLCanvasElement>("picture"), { width: frame.width, height: frame.height });
  canvas.getContext("2d")!.drawImage(frame, 0, 0);
  element("anchors").replaceChildren(...items);
  return answer;
}

/** Where an anchor is in the picture, if it is in view. Lens distortion is left out. */
function project(anchor: Pose, worldFromCamera: Pose, camera: Camera): [number, number] | undefined {
  const { position: centre, orientation: turn } = worldFromCamera;
  const [dx, dy, dz] = (["x", "y", "z"] as const).map((axis) => anchor.position![axis] - centre![axis]);
  const { x, y, z, w } = turn!;
  // The offset along each of the camera's axes, which are the columns of the rotation.
  const right = (1 - 2 * (y * y + z * z)) * dx + 2 * (x * y + w * z) * dy + 2 * (x * z - w * y) * dz;
  const down = 2 * (x * y - w * z) * dx + (1 - 2 * (x * x + z * z)) * dy + 2 * (y * z + w * x) * dz;
  const ahead = 2 * (x * z + w * y) * dx + 2 * (y * z - w * x) * dy + (1 - 2 * (x * x + y * y)) * dz;
  const [fx, fy, cx, cy] = /SIMPLE|RADIAL/.test(camera.model) ? [camera.params[0], ...camera.params] : camera.params;
  const [u, v] = [(fx * right) / ahead + cx, (fy * down) / ahead + cy];
  return ahead > 0 && u >= 0 && u <= camera.width && v >= 0 && v <= camera.height ? [u, v] : undefined;
}

function mark(pen: OffscreenCanvasRenderingContext2D, name: string, u: number, v: number) {
  const size = pen.canvas.width / 60;
  Object.assign(pen, { fillStyle: "#ffd43b", strokeStyle: "black", lineWidth: size / 3, textAlign: "center" });
  pen.font = `bold ${2 * size}px system-ui`;
  pen.beginPath();
  pen.arc(u, v, size, 0, 2 * Math.PI);
  pen.stroke();
  pen.fill();
  pen.strokeText(name, u, v - 2 * size);
  pen.fillText(name, u, v - 2 * size);
}

let live: MediaStream | undefined;

function stopCamera() {
  live?.getTracks().forEach((track) => track.stop());
  live = undefined;
  element("camera").textContent = "Start the camera";
}

/** One frame at a time, each with the last pose as its prior. */
async function followCamera() {
  const stream = (live = await navigator.mediaDevices.getUserMedia({ video: { facingMode: "environment" } }));
  element("camera").textContent = "Stop the camera";
  const video = Object.assign(document.createElement("video"), { srcObject: stream, muted: true, playsInline: true });
  await video.play();
  let last: LocalizeResponse | undefined;
  while (live === stream) last = await show(await createImageBitmap(video), last);
}

function fail(error: unknown) {
  stopCamera();
  say(`Error: ${ConnectError.from(error).rawMessage}`);
}

element("camera").onclick = () => (live ? stopCamera() : followCamera().catch(fail));
element("photo").onchange = () => {
  const [file] = element("photo").files!;
  stopCamera();
  if (file) createImageBitmap(file).then(show).catch(fail);
};
