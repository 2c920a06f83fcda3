// Asks for a GeoPose with Open AR Cloud's own client, which checks the request and the answer by its schema.
//
//   npm install && npm run build
//   SPLATHLOC_TOKEN=... node dist/geopose.js http://127.0.0.1:8080 photo.jpg "PINHOLE 640 480 525 525 320 240" 47.4 8.5
import { readFileSync } from "node:fs";
import { CameraParam, GeoPoseRequest, ImageOrientation, Privacy, Sensor, sendRequest } from "@oarc/gpp-access";

const [server, photo, calibration, lat, lon] = process.argv.slice(2);
const [model, ...numbers] = calibration.split(" ");
const [width, height, ...modelParams] = numbers.map(Number);
const camera = Object.assign(new CameraParam(), { model, modelParams });
const [image, upright] = [readFileSync(photo, "base64"), new ImageOrientation(false, 0)];

const request = new GeoPoseRequest(crypto.randomUUID())
  .addSensor(new Sensor("camera", "camera"))
  .addCameraData("JPG", [width, height], image, 0, upright, camera, Date.now(), "camera", new Privacy())
  .addSensor(new Sensor("gps", "geolocation"))
  .addGeoLocationData(Number(lat), Number(lon), 0, 10, 0, 0, 0, Date.now(), "gps", new Privacy());

const headers = { Authorization: `Bearer ${process.env.SPLATHLOC_TOKEN}` };
console.log(JSON.stringify(await sendRequest(`${server}/geopose`, JSON.stringify(request), { headers })));
