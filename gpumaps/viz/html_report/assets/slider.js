// Moving between several maps of the same rows.

import { clamp } from "./arrays.js";
import { data } from "./data.js";
import { byId } from "./dom.js";
import { between, placementOf } from "./placement.js";
import { announce, state } from "./state.js";

/** @import { MapView } from "./map.js" */

const GLIDE_MILLISECONDS = 600;
/** @type {Record<string, number>} */
const KEY_STEPS = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, Home: -Infinity, End: Infinity };

/** Returns a function that lists the maps anew, and goes to one of them. @param {MapView} view */
export function connectSlider(view) {
  const [slider, choice] = [byId("slider"), byId("map-name")];
  let frame = 0;

  /** @param {number} place */
  function makePresent(place) {
    const map = data.maps[place];
    choice.selectedIndex = place;
    slider.ariaValueText = choice.value;
    if (map === state.map) return;
    state.map = map;
    announce("map");
  }

  /** @param {number} place */
  function glideTo(place) {
    cancelAnimationFrame(frame);
    const [from, to, start] = [view.camera.placement, placementOf(data.maps[place]), slider.valueAsNumber];
    makePresent(place);
    const isStill = from === to || matchMedia("(prefers-reduced-motion: reduce)").matches;
    const [began, duration] = [performance.now(), GLIDE_MILLISECONDS * clamp(Math.abs(place - start), 0.3, 1)];
    const advance = () => {
      const time = isStill ? 1 : Math.min((performance.now() - began) / duration, 1);
      const share = time * time * (3 - 2 * time);
      slider.valueAsNumber = start + share * (place - start);
      view.setBusy("gliding", time < 1);
      view.show(between(from, to, share));
      if (time < 1) frame = requestAnimationFrame(advance);
    };
    advance();
  }

  slider.oninput = () => {
    cancelAnimationFrame(frame);
    view.setBusy("gliding", false);
    const value = slider.valueAsNumber;
    const [from, to] = [Math.floor(value), Math.ceil(value)].map((place) => placementOf(data.maps[place]));
    makePresent(Math.round(value));
    view.show(between(from, to, value % 1));
  };
  slider.onchange = slider.onpointerup = () => glideTo(Math.round(slider.valueAsNumber));
  slider.onkeydown = (event) => {
    if (!(event.key in KEY_STEPS)) return;
    event.preventDefault();
    glideTo(clamp(choice.selectedIndex + KEY_STEPS[event.key], 0, data.maps.length - 1));
  };
  choice.onchange = () => glideTo(choice.selectedIndex);

  /** @param {number} place */
  function showMaps(place) {
    byId("maps").hidden = data.maps.length < 2;
    slider.max = String(data.maps.length - 1);
    choice.replaceChildren(...data.maps.map(({ name }) => new Option(name || "All rows")));
    glideTo(place);
  }
  showMaps(0);
  return showMaps;
}
