"use strict";
const $ = id => document.getElementById(id);
const pause = ms => new Promise(resolve => setTimeout(resolve, ms));
const tell = word => fetch(word, {keepalive: true}).catch(() => {});

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The program stays for as long as the page is in use.
let usedAt = 0;
for (const name of ["pointermove", "pointerdown", "scroll", "keydown"]) {
  addEventListener(name, () => { if (Date.now() > usedAt + 2000) { usedAt = Date.now(); tell("used"); } }, true);
}
addEventListener("pagehide", () => tell("closed"));

async function keepPolling(step, onStopped) {
  for (let failures = 0; failures < 5;) {
    try { await pause(await step()); failures = 0; } catch { failures++; await pause(300); }
  }
  onStopped();
}

// Dragging a box over #picture fetches that region, and lays it over the picture.
class Regions {
  constructor() {
    this.layer = $("regions");
    this.boxes = new Map();
    this.picture = null;
    $("picture").addEventListener("load", () => this.fit());
    new ResizeObserver(() => this.fit()).observe($("stage"));
    this.layer.onpointerdown = event => this.drag(event);
  }

  showFor(picture) {
    if (picture === this.picture) return;
    this.picture = picture;
    this.layer.hidden = $("hint").hidden = picture === null;
    $("hint").textContent = "Drag a box to fetch that part in more detail.";
    this.layer.replaceChildren(...this.boxes.get(picture) ?? []);
  }

  fit() {
    const {naturalWidth: width, naturalHeight: height} = $("picture"), stage = $("stage");
    const scale = Math.min(stage.clientWidth / width, stage.clientHeight / height);
    Object.assign(this.layer.style, {width: `${width * scale}px`, height: `${height * scale}px`});
  }

  drag(down) {
    const area = this.layer.getBoundingClientRect(), within = share => 100 * Math.min(1, Math.max(0, share));
    const place = event => [within((event.clientX - area.left) / area.width), within((event.clientY - area.top) / area.height)];
    const [x0, y0] = place(down), box = element("div", {className: "region"}), clicked = down.target.closest(".region");
    let region = [x0, y0, 0, 0];
    this.layer.setPointerCapture(down.pointerId);
    this.layer.onpointermove = event => {
      if (clicked?.classList.contains("enlarged")) return;
      const [x, y] = place(event);
      region = [Math.min(x, x0), Math.min(y, y0), Math.abs(x - x0), Math.abs(y - y0)];
      ["left", "top", "width", "height"].forEach((side, at) => { box.style[side] = `${region[at]}%`; });
      this.layer.append(box);
    };
    this.layer.onpointerup = this.layer.onpointercancel = event => {
      this.layer.onpointermove = this.layer.onpointerup = this.layer.onpointercancel = null;
      if (event.type === "pointerup" && Math.min(region[2] * area.width, region[3] * area.height) > 800) {
        return this.fetch(box, region.map(number => number.toFixed(3)));
      }
      box.remove();
      clicked?.classList.toggle("enlarged");
    };
  }

  async fetch(box, region) {
    const picture = this.picture;
    this.boxes.set(picture, [...this.boxes.get(picture) ?? [], box]);
    try {
      const number = await (await fetch(`zoom/${picture}/${region}`)).json(), image = element("img", {alt: "A region"});
      $("hint").textContent = "Fetching the region…";
      for (let state = {active: true}, shown = 0; state.active; await pause(100)) {
        state = await (await fetch(`zoomed/${number}/state`)).json();
        if (state.error) throw new RangeError(state.error);
        if (state.frames > shown) {
          const old = image.src;
          image.src = URL.createObjectURL(await (await fetch(`zoomed/${number}/frame`)).blob());
          URL.revokeObjectURL(old);
          box.append(image);
          shown = state.frames;
        }
        box.classList.toggle("complete", state.complete);
      }
      $("hint").textContent = "Click a region to enlarge it, or drag another.";
    } catch (error) {
      this.boxes.set(picture, this.boxes.get(picture).filter(other => other !== box));
      box.remove();
      $("hint").textContent = error instanceof RangeError ? error.message
        : `The command is busy or has ended. To fetch that part, run get with --region ${region.join("%,")}%`;
    }
  }
}
