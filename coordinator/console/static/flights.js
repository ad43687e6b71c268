// Each flight that is under way or proposed, seen from the side. The coordinator draws it, as it does for the forecast.

import { byId, call, element, show } from './common.js'

const RETRY_MS = 10000
const profiles = new Map() // by track
let flights = []

const redraw = () => show(byId('profiles'), flights.map(flightCard))

function profileOf (key) {
  if (!profiles.has(key)) {
    profiles.set(key, { summary: 'Drawing…' })
    call('profile', { waypoints: JSON.parse(key) }).then(
      ({ svg, ...rest }) => profiles.set(key, { src: `data:image/svg+xml,${encodeURIComponent(svg)}`, ...rest }),
      error => profiles.set(key, { summary: `Its heights cannot be drawn: ${error.message}` }) && setTimeout(() => profiles.delete(key), RETRY_MS)
    ).then(redraw)
  }
  return profiles.get(key)
}

function flightCard ({ title, tone, key }) {
  const { src, height_px: height, summary } = profileOf(key)
  return element(`figure.flight.${tone}`, element('figcaption', element('b', title), element('small', summary)),
    src && Object.assign(element('img'), { src, height, alt: `Height profile. ${summary}` }))
}

export function drawFlights (view) {
  const flight = (title, tone, track) => ({ title, tone, key: JSON.stringify(track.map(({ place, altitude_amsl_m: altitude }) => [...place, +altitude.toFixed(3)])) })
  flights = [
    ...view.nodes.flatMap(({ name, proposed_tracks: tracks }) => tracks.map((track, at) => flight(`${name}: proposed${tracks.length > 1 ? `, ${at + 1} of ${tracks.length}` : ''}`, 'proposed', track))),
    ...view.nodes.filter(node => node.track.length).map(node => flight(`${node.name}: its route`, '', node.track))
  ]
  for (const key of profiles.keys()) if (!flights.some(each => each.key === key)) profiles.delete(key)
  byId('flights').hidden = !flights.length
  redraw()
}
